//! The command line.

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;

use cacheway_routing::config::{self, Loaded};
use clap::{CommandFactory, Parser, Subcommand};

use crate::built_in::BuiltIn;
use crate::control::{self, ConfigFile};
use crate::{import, invalidate_command, logging, manual};

/// A cache routing proxy for Memcached and Redis.
#[derive(Parser)]
#[command(name = "cacheway", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    logging: logging::Options,
    #[command(flatten)]
    built_in: BuiltIn,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a config file. SIGHUP reloads it, and SIGTERM drains and exits
    Run { file: PathBuf },
    /// Check a config file, and say where it is wrong
    Check { file: PathBuf },
    /// Show the path that a command takes through the routes, and the servers that it reaches
    Explain {
        file: PathBuf,
        command: String,
        key: OsString,
        /// Explain this listener only
        #[arg(long, value_name = "NAME")]
        listener: Option<String>,
    },
    /// Show what changes between two config files, and the share of keys that would move
    Diff { old: PathBuf, new: PathBuf },
    /// Print the equivalent of another proxy's config, with every key on the same server
    #[command(subcommand)]
    Import(import::Command),
    /// Remove keys, or all keys with a prefix, through a running proxy
    Invalidate(invalidate_command::Arguments),
    /// Print the config's JSON Schema, for editors
    Schema,
    /// Print the script that completes this program's arguments in a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    Manual { folder: PathBuf },
}

impl Cli {
    /// An error is a message for the operator.
    pub fn run(self) -> Result<(), String> {
        let command = match self.command {
            None if self.built_in.print_config => return print(&self.built_in.yaml()),
            None => {
                logging::start(&self.logging);
                return control::run(ConfigFile::built_in(self.built_in));
            }
            Some(_) if self.built_in != BuiltIn::default() => {
                return Err("the built-in config's options can't be used with a command".into());
            }
            Some(command) => command,
        };
        let output = match command {
            Command::Run { file } => {
                logging::start(&self.logging);
                return control::run(ConfigFile::new(file));
            }
            Command::Check { file } => check(&ConfigFile::new(file))?,
            Command::Explain { file, command, key, listener } => {
                let Loaded { config, tree, .. } = ConfigFile::new(file).read_and_load()?;
                config.explain(&tree, &command, key.as_encoded_bytes(), listener.as_deref())?
            }
            Command::Diff { old, new } => {
                let lines = config::diff(
                    &ConfigFile::new(old).read_and_load()?,
                    &ConfigFile::new(new).read_and_load()?,
                );
                if lines.is_empty() { "no changes\n".to_owned() } else { lines.join("\n") + "\n" }
            }
            Command::Invalidate(arguments) => arguments.run()?,
            Command::Import(command) => command.run()?,
            Command::Schema => format!("{:#}\n", config::schema()),
            Command::Completions { shell } => manual::completions(Cli::command(), shell),
            Command::Manual { folder } => return manual::write_pages(Cli::command(), &folder),
        };
        print(&output)
    }
}

fn print(output: &str) -> Result<(), String> {
    match std::io::stdout().write_all(output.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(format!("can't write the output: {error}"))
        }
        _ => Ok(()),
    }
}

fn check(file: &ConfigFile) -> Result<String, String> {
    let loaded = file.read_and_load()?;
    file.load_tls(&loaded.config)?;
    for warning in file.warnings(&loaded).into_iter().chain(file.state_dir_warning(&loaded.config))
    {
        let _ = writeln!(std::io::stderr(), "{warning}");
    }
    Ok(format!("{}: ok\n", file.path().display()))
}
