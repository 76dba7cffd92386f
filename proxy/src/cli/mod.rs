//! The command line.

mod admin_client;
mod check;
mod completions;
mod diff;
mod explain;
mod import;
mod invalidate;
mod manual;
mod run;
mod servers;
mod sweep;

use std::io::Write;
use std::path::PathBuf;

use cacheway_routing::config;
use clap::{CommandFactory, Parser, Subcommand};

use crate::control::{BuiltIn, ConfigFile};
use crate::journal::WhenDamaged;
use crate::logging;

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
    Run {
        file: PathBuf,
        /// Start even if the journal is damaged, with its servers out until they are flushed
        #[arg(long, env = "CACHEWAY_RECOVER_JOURNAL")]
        recover_journal: bool,
    },
    /// Check a config file, and say where it is wrong
    Check {
        file: PathBuf,
        /// Also reach every server, and report its version and what the routes need that it lacks
        #[arg(long)]
        connect: bool,
    },
    /// Show the path that a command takes through the routes, and the servers that it reaches
    Explain(explain::Arguments),
    /// Show what changes between two config files, and the share of keys that would move
    Diff { old: PathBuf, new: PathBuf },
    /// Print the equivalent of another proxy's config, with every key on the same server
    #[command(subcommand)]
    Import(import::Command),
    /// Remove keys, or all keys with a prefix, through a running proxy
    Invalidate(invalidate::Arguments),
    /// Take a server out as if it were down, and wait until it has nothing in flight
    Drain(servers::Arguments),
    /// Let a drained server back in, and wait until its deletes are replayed
    Undrain(servers::Arguments),
    /// Drop the backlog of a server that has left the config for good
    Forget(servers::Arguments),
    /// Remove keys from the servers of a pool that don't own them, through a running proxy
    Sweep(sweep::Arguments),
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
                return run::run(
                    ConfigFile::built_in(self.built_in),
                    WhenDamaged::Refuse,
                    &self.logging,
                );
            }
            Some(_) if self.built_in != BuiltIn::default() => {
                return Err("the built-in config's options can't be used with a command".into());
            }
            Some(command) => command,
        };
        let output = match command {
            Command::Run { file, recover_journal } => {
                let when_damaged =
                    if recover_journal { WhenDamaged::Recover } else { WhenDamaged::Refuse };
                return run::run(ConfigFile::new(file), when_damaged, &self.logging);
            }
            Command::Check { file, connect } => {
                let file = ConfigFile::new(file);
                let verdict = check::run(&file)?;
                if connect {
                    check::connect(&file)?;
                }
                verdict
            }
            Command::Explain(arguments) => arguments.run()?,
            Command::Diff { old, new } => diff::run(&ConfigFile::new(old), &ConfigFile::new(new))?,
            Command::Invalidate(arguments) => arguments.run()?,
            Command::Drain(arguments) => arguments.drain()?,
            Command::Undrain(arguments) => arguments.undrain()?,
            Command::Forget(arguments) => arguments.forget()?,
            Command::Sweep(arguments) => arguments.run()?,
            Command::Import(command) => command.run()?,
            Command::Schema => format!("{:#}\n", config::schema()),
            Command::Completions { shell } => completions::run(Cli::command(), shell),
            Command::Manual { folder } => return manual::run(Cli::command(), &folder),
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
