//! `cacheway explain`: the path that a command takes through a config's routes.

use std::ffi::OsString;
use std::path::PathBuf;

use cacheway_routing::config::Loaded;

use crate::control::ConfigFile;

#[derive(clap::Args)]
pub struct Arguments {
    file: PathBuf,
    command: String,
    key: OsString,
    /// Explain this listener only
    #[arg(long, value_name = "NAME")]
    listener: Option<String>,
}

impl Arguments {
    pub fn run(self) -> Result<String, String> {
        let Loaded { config, tree, .. } = ConfigFile::new(self.file).read_and_load()?;
        config.explain(&tree, &self.command, self.key.as_encoded_bytes(), self.listener.as_deref())
    }
}
