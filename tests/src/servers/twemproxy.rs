//! The real twemproxy: the reference for key placement, and the benchmark's baseline.

use std::fs;
use std::path::Path;
use std::process::Command;

use tempfile::NamedTempFile;

use crate::{Address, Client, Endpoint, Process, Protocol};

pub struct Twemproxy {
    pub process: Process,
    protocol: Protocol,
    endpoint: Endpoint,
    _stats_endpoint: Endpoint,
    _config: NamedTempFile,
}

impl Twemproxy {
    /// `servers` are in twemproxy's form, `host:port:weight name`, and `settings` are further
    /// lines of its pool, such as `hash: md5`.
    pub fn start(protocol: Protocol, servers: &[String], settings: &[String]) -> Self {
        let endpoint = Endpoint::ipv4();
        let stats_endpoint = Endpoint::ipv4();
        let mut lines = vec![
            format!("listen: {}", endpoint.address()),
            format!("redis: {}", protocol == Protocol::Redis),
        ];
        lines.extend_from_slice(settings);
        lines.push("servers:".into());
        lines.extend(servers.iter().map(|server| format!("  - {server}")));
        let config = NamedTempFile::new().expect("create twemproxy's config");
        fs::write(&config, format!("pool:\n  {}\n", lines.join("\n  "))).expect("write the config");

        // Debian puts it in a folder that is on root's PATH alone.
        let debian = "/usr/sbin/nutcracker";
        let mut command =
            Command::new(if Path::new(debian).exists() { debian } else { "nutcracker" });
        let stats_port = stats_endpoint.address().tcp().port().to_string();
        command.args(["-o", "/dev/stderr", "-v", "4", "-a", "127.0.0.1", "-s", &stats_port]);
        let mut process = Process::spawn(command.arg("-c").arg(config.path()));
        process.wait_until_listening(endpoint.address());
        Self { process, protocol, endpoint, _stats_endpoint: stats_endpoint, _config: config }
    }

    pub fn address(&self) -> &Address {
        self.endpoint.address()
    }

    pub fn client(&self) -> Client {
        Client::connect(self.protocol, self.address())
    }
}
