//! A running Cacheway, seen only from outside.

mod admin;
mod binary;
mod config;

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

pub use admin::Admin;
pub use binary::{cacheway, cacheway_binary};
pub use config::{Config, Listener, Pool};

use crate::{Address, Client, Process};

const CONFIG_FILE: &str = "cacheway.yaml";
const STATE_DIR: &str = "state";

pub struct Proxy {
    /// The log, signals, `kill -9`, and memory and descriptor counts.
    pub process: Process,
    /// After changing this, call [`Self::save_config`].
    pub config: Config,
    binary: PathBuf,
    folder: TempDir,
}

impl Proxy {
    /// Returns once the proxy has logged that it is ready.
    pub fn start(config: Config) -> Self {
        Self::start_binary(cacheway_binary(), config)
    }

    /// As [`Self::start`], with any build of Cacheway.
    pub fn start_binary(binary: &Path, config: Config) -> Self {
        Self::serve(binary, &config.to_string(), config)
    }

    /// Serves `text`, with its `state_dir` replaced. `config` only says where to connect.
    pub fn start_from_text(text: &str, config: Config) -> Self {
        Self::serve(cacheway_binary(), text, config)
    }

    fn serve(binary: &Path, text: &str, config: Config) -> Self {
        let folder = tempfile::tempdir().expect("create the proxy's folder");
        write_config(folder.path(), text);
        Self {
            process: launch(binary, folder.path(), &[]),
            config,
            binary: binary.to_owned(),
            folder,
        }
    }

    /// `kill -9` if it is still running, then a start with the same file and state, and a new log.
    pub fn restart(&mut self) {
        self.restart_with(&[]);
    }

    /// [`Self::restart`], with options of `cacheway run`.
    pub fn restart_with(&mut self, options: &[&str]) {
        self.process.kill();
        self.process = launch(&self.binary, self.folder.path(), options);
    }

    /// Replaces the config file in one step, without telling the proxy.
    pub fn save_config(&self) {
        write_config(self.folder.path(), &self.config.to_string());
    }

    pub fn config_path(&self) -> PathBuf {
        self.folder.path().join(CONFIG_FILE)
    }

    pub fn state_dir(&self) -> PathBuf {
        self.folder.path().join(STATE_DIR)
    }

    pub fn address(&self, listener: &str) -> &Address {
        self.config.listeners[listener].endpoint.address()
    }

    #[track_caller]
    pub fn client(&self, listener: &str) -> Client {
        Client::connect(self.config.listeners[listener].protocol, self.address(listener))
    }

    pub fn admin(&self) -> Admin<'_> {
        Admin::at(self.config.admin.address())
    }
}

fn write_config(folder: &Path, text: &str) {
    let lines: Vec<&str> = text.lines().filter(|line| !line.starts_with("state_dir:")).collect();
    let text = format!("{}\nstate_dir: {:?}\n", lines.join("\n"), folder.join(STATE_DIR));
    let draft = folder.join("draft");
    fs::write(&draft, text).expect("write the config");
    fs::rename(draft, folder.join(CONFIG_FILE)).expect("move the config into place");
}

fn launch(binary: &Path, folder: &Path, options: &[&str]) -> Process {
    let mut process = Process::spawn(
        binary::command(binary).arg("run").args(options).arg(folder.join(CONFIG_FILE)),
    );
    // As a whole word, or "address already in use" would count.
    process.wait_until_started(|process| {
        process.log().split(|c: char| !c.is_alphabetic()).any(|word| word == "ready")
    });
    process
}
