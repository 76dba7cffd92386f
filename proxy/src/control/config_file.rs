//! The config file: reading it, reporting on it, and finding its state folder.

use std::env;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use cacheway_routing::config::{self, Config, Discovered, Loaded, Problem};
use cacheway_routing::tree::Lasting;
use xxhash_rust::xxh3::xxh3_64;

use super::built_in::{self, BuiltIn};
use crate::net::Tls;
use crate::timed_io::TimedIo;

/// More than this many problems are counted instead of listed.
const MAX_LISTED: usize = 20;

/// How long a running proxy waits for the file, or for those that it names.
pub const READ_LIMIT: Duration = Duration::from_secs(10);

/// How many reads may hang on a disk before further ones fail at once.
const MAX_READS: usize = 16;

#[derive(Clone)]
pub struct ConfigFile {
    path: PathBuf,
    /// With this, `path` is only a name for messages.
    built_in: Option<BuiltIn>,
    io: TimedIo,
}

impl ConfigFile {
    pub fn new(path: PathBuf) -> ConfigFile {
        ConfigFile { path, built_in: None, io: TimedIo::new(MAX_READS) }
    }

    pub fn built_in(options: BuiltIn) -> ConfigFile {
        ConfigFile { built_in: Some(options), ..ConfigFile::new(built_in::NAME.into()) }
    }

    /// What to print once the proxy is ready.
    pub fn greeting(&self) -> Option<String> {
        self.built_in.as_ref().map(BuiltIn::greeting)
    }

    /// What to do about an address that is in use, other than stopping its owner.
    pub fn other_address_hint(&self) -> &'static str {
        if self.built_in.is_some() { built_in::OTHER_PORTS } else { "choose another `address`" }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Reads one byte more than a config may have, so that the loader can say so.
    pub fn read(&self) -> Result<Vec<u8>, String> {
        #[cfg(feature = "simulation")]
        if let Some(machine) = crate::machine::current() {
            return Ok(machine.config());
        }
        if let Some(built_in) = &self.built_in {
            return Ok(built_in.yaml().into_bytes());
        }
        let mut bytes = Vec::new();
        let read = std::fs::File::open(&self.path)
            .and_then(|file| file.take(config::MAX_BYTES as u64 + 1).read_to_end(&mut bytes));
        read.map(|_| bytes).map_err(|error| {
            format!("{}: error: can't read the file: {error}", self.path.display())
        })
    }

    pub async fn read_in_time(&self) -> Result<Vec<u8>, String> {
        self.in_time(READ_LIMIT, ConfigFile::read).await
    }

    /// Runs `work` where it holds up no task, even if the disk hangs.
    pub async fn in_time<T: Send + 'static>(
        &self,
        limit: Duration,
        work: impl FnOnce(&ConfigFile) -> Result<T, String> + Send + 'static,
    ) -> Result<T, String> {
        let file = self.clone();
        let result = self.io.call(limit, move || work(&file)).await;
        result.map_err(|error| format!("{}: error: {error}", self.path.display()))?
    }

    pub fn load(
        &self,
        bytes: &[u8],
        lasting: &Lasting,
        members: &Discovered,
    ) -> Result<Loaded, String> {
        config::load_with_discovered(bytes, &|name| env::var(name).ok(), lasting, members)
            .map_err(|errors| self.render(&errors, "error").join("\n"))
    }

    /// For commands that don't serve.
    pub fn read_and_load(&self) -> Result<Loaded, String> {
        self.load(&self.read()?, &Lasting::default(), &Discovered::new())
    }

    pub fn load_tls(&self, config: &Config) -> Result<Tls, String> {
        Tls::load(config).map_err(|error| format!("{}: error: {error}", self.path.display()))
    }

    pub fn warnings(&self, loaded: &Loaded) -> Vec<String> {
        self.render(&loaded.warnings, "warning")
    }

    fn render(&self, problems: &[Problem], severity: &str) -> Vec<String> {
        let file = self.path.display().to_string();
        let listed = problems.iter().take(MAX_LISTED);
        let mut lines: Vec<_> = listed.map(|problem| problem.render(&file, severity)).collect();
        if problems.len() > MAX_LISTED {
            lines.push(format!("{file}: and {} more", problems.len() - MAX_LISTED));
        }
        lines
    }

    /// A relative `state_dir` is relative to the config file, so the journal is found again from
    /// whichever folder the proxy is started in. The built-in config needs none: its keys end with
    /// the process, so no missed delete matters after that.
    pub fn state_dir(&self, config: &Config) -> Result<Option<PathBuf>, String> {
        let folder = match &config.state_dir {
            _ if self.built_in.is_some() => return Ok(None),
            Some(folder) => {
                Ok(self.absolute_path()?.parent().unwrap_or(Path::new("/")).join(folder))
            }
            None => service_state_dir().map_or_else(|| self.default_state_dir(), Ok),
        };
        folder.map(Some)
    }

    /// Says where the journal is, if that depends on where the file is.
    pub fn state_dir_warning(&self, config: &Config) -> Option<String> {
        if config.state_dir.is_some() || service_state_dir().is_some() {
            return None;
        }
        let consequence = match self.default_state_dir() {
            Ok(folder) => format!(
                "the journal is kept in {}; moving this file would leave it behind",
                folder.display()
            ),
            Err(error) => error,
        };
        Some(format!("{}: warning: without `state_dir`, {consequence}", self.path.display()))
    }

    /// Symbolic links stay unresolved: Kubernetes points them somewhere new at every change.
    fn absolute_path(&self) -> Result<PathBuf, String> {
        std::path::absolute(&self.path)
            .map_err(|error| format!("can't tell where {} is: {error}", self.path.display()))
    }

    /// The name must stay the same in every release, or an upgrade would lose the journal.
    fn default_state_dir(&self) -> Result<PathBuf, String> {
        let home =
            variable("XDG_STATE_HOME").or_else(|| Some(env::home_dir()?.join(".local/state")));
        let path = self.absolute_path()?;
        let stem: String =
            path.file_stem().unwrap_or_default().to_string_lossy().chars().take(48).collect();
        let name = format!("{stem}-{:016x}", xxh3_64(path.as_os_str().as_encoded_bytes()));
        let home = home.ok_or("there is no home folder to keep the journal in: set `state_dir`")?;
        Ok(home.join("cacheway").join(name))
    }
}

/// systemd lists several folders with colons between them.
fn service_state_dir() -> Option<PathBuf> {
    env::split_paths(&variable("STATE_DIRECTORY")?).next()
}

fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}
