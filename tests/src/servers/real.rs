//! A real memcached or redis-server.

use std::env;
use std::process::Command;

use tempfile::TempDir;

use crate::{Address, Client, Endpoint, Process, Protocol, repository_path};

/// Which build of a server to run. `tests/run` installs them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Release {
    /// The system's, unless `tests/versions` names others in `CACHEWAY_SERVERS`.
    Default(Protocol),
    /// The system's in any case, for a test of what memcached 1.6.18 or Redis 7.0 does.
    System(Protocol),
    Memcached1_6_9,
    Memcached1_6_38,
    Redis6_2,
    Valkey9_1,
}

impl Release {
    pub fn protocol(self) -> Protocol {
        match self {
            Release::Default(protocol) | Release::System(protocol) => protocol,
            Release::Memcached1_6_9 | Release::Memcached1_6_38 => Protocol::Memcached,
            Release::Redis6_2 | Release::Valkey9_1 => Protocol::Redis,
        }
    }

    pub fn command(self) -> Command {
        let program = self.protocol().pick("memcached", "redis-server");
        let folder = match self {
            Release::Default(_) => {
                let folders = env::var_os("CACHEWAY_SERVERS").unwrap_or_default();
                let mut programs =
                    env::split_paths(&folders).map(|it| it.join("bin").join(program));
                return Command::new(programs.find(|it| it.is_file()).unwrap_or(program.into()));
            }
            Release::System(_) => return Command::new(program),
            Release::Memcached1_6_9 => "memcached-1.6.9",
            Release::Memcached1_6_38 => "memcached-1.6.38",
            Release::Redis6_2 => "redis-6.2",
            Release::Valkey9_1 => "valkey-9.1",
        };
        Command::new(repository_path(&format!("target/servers/{folder}/bin/{program}")))
    }
}

pub struct Server {
    /// Freezes, thaws or kills the server.
    pub process: Process,
    protocol: Protocol,
    command: Command,
    endpoint: Endpoint,
    _folder: TempDir,
}

impl Server {
    pub fn start(protocol: Protocol) -> Self {
        Self::start_with(protocol, Endpoint::ipv4(), &[])
    }

    pub fn system(protocol: Protocol) -> Self {
        Self::start_release(Release::System(protocol), Endpoint::ipv4(), &[])
    }

    pub fn start_many(protocol: Protocol, count: usize) -> Vec<Self> {
        (0..count).map(|_| Self::start(protocol)).collect()
    }

    /// Starts a server at a chosen endpoint, with further command-line arguments.
    pub fn start_with(protocol: Protocol, endpoint: Endpoint, arguments: &[&str]) -> Self {
        Self::start_release(Release::Default(protocol), endpoint, arguments)
    }

    pub fn start_release(release: Release, endpoint: Endpoint, arguments: &[&str]) -> Self {
        let folder = tempfile::tempdir().expect("create the server's folder");
        let protocol = release.protocol();
        let mut command = match protocol {
            Protocol::Memcached => memcached(release.command(), endpoint.address()),
            Protocol::Redis => redis(release.command(), endpoint.address()),
        };
        command.args(arguments).current_dir(&folder);
        let process = launch(&mut command, endpoint.address());
        Self { process, protocol, command, endpoint, _folder: folder }
    }

    pub fn address(&self) -> &Address {
        self.endpoint.address()
    }

    /// A direct connection, which sees what the server really holds.
    pub fn client(&self) -> Client {
        Client::connect(self.protocol, self.address())
    }

    /// Kills the server if it is running, and starts an empty one at the same address.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = launch(&mut self.command, self.endpoint.address());
    }

    pub fn flush(&self) {
        let request = self.protocol.command(&[self.protocol.pick("flush_all", "FLUSHALL")]);
        self.client().exchange(request, self.protocol.pick("OK\r\n", "+OK\r\n"));
    }

    /// Which of these keys the server holds.
    pub fn holds(&self, keys: &[String]) -> Vec<String> {
        let values = self.client().get_many(keys).expect("read from the server");
        keys.iter().zip(values).filter_map(|(key, value)| value.map(|_| key.clone())).collect()
    }

    /// A counter from `stats` or `INFO`.
    pub fn stat(&self, name: &str) -> u64 {
        let mut client = self.client();
        let (report, prefix) = match self.protocol {
            Protocol::Memcached => {
                client.send("stats\r\nquit\r\n");
                (client.read_until_closed(), format!("STAT {name} "))
            }
            Protocol::Redis => (client.call(&["INFO"]).text(), format!("{name}:")),
        };
        let value = report.lines().find_map(|line| line.strip_prefix(&prefix)?.parse().ok());
        value.unwrap_or_else(|| panic!("the server has no counter {name}"))
    }

    /// How many reads have found their key.
    pub fn hits(&self) -> u64 {
        self.stat(self.protocol.pick("get_hits", "keyspace_hits"))
    }
}

fn launch(command: &mut Command, address: &Address) -> Process {
    let mut process = Process::spawn(command);
    process.wait_until_listening(address);
    process
}

fn memcached(mut command: Command, address: &Address) -> Command {
    // `-u` is required of root and ignored for anyone else.
    command.args(["-u", "root", "-t", "1", "-m", "256", "-U", "0"]);
    match address {
        Address::Tcp(tcp) => {
            command.args(["-l", &tcp.ip().to_string(), "-p", &tcp.port().to_string()])
        }
        Address::Unix(path) => command.arg("-s").arg(path),
    };
    command
}

fn redis(mut command: Command, address: &Address) -> Command {
    command.args(["--save", "", "--logfile", "/dev/null"]);
    match address {
        Address::Tcp(tcp) => {
            command.args(["--bind", &tcp.ip().to_string(), "--port", &tcp.port().to_string()])
        }
        Address::Unix(path) => command.args(["--port", "0", "--unixsocket"]).arg(path),
    };
    command
}
