//! `cacheway diff`: what changes between two config files.

use cacheway_routing::config;

use crate::control::ConfigFile;

pub fn run(old: &ConfigFile, new: &ConfigFile) -> Result<String, String> {
    let lines = config::diff(&old.read_and_load()?, &new.read_and_load()?);
    Ok(if lines.is_empty() { "no changes\n".to_owned() } else { lines.join("\n") + "\n" })
}
