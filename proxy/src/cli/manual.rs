//! `cacheway manual`: man pages, made from the command line's own definition.

use std::path::Path;

use clap::Command;

/// Writes one page for the program, and one for each of its commands.
pub fn run(command: Command, folder: &Path) -> Result<(), String> {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(command, folder))
        .map_err(|error| format!("can't write the man pages to {}: {error}", folder.display()))
}
