//! The config that `cacheway` serves when it is given none: memory pools, and nothing to install.

use cacheway_routing::config::Address;
use clap::Args;

pub const NAME: &str = "built-in config";

pub const OTHER_PORTS: &str = "choose other ports, as in \
    `cacheway --memcached 11212 --redis 6380 --admin 11281` (after `--` with `cargo run`)";

/// Each protocol's keys are shared out among this many pools, as they would be among servers.
const SHARDS: usize = 3;
const SHARD_MEMORY: &str = "64MiB";

#[derive(Args, Clone, Default, PartialEq)]
#[command(next_help_heading = "Options without a command, which serves the built-in config")]
pub struct BuiltIn {
    /// Where Memcached clients connect: a port or an address [default: 127.0.0.1:11211]
    #[arg(long, value_name = "PORT", value_parser = port_or_address)]
    memcached: Option<Address>,
    /// Where Redis clients connect: a port or an address [default: 127.0.0.1:6379]
    #[arg(long, value_name = "PORT", value_parser = port_or_address)]
    redis: Option<Address>,
    /// The admin port: a port or an address [default: 127.0.0.1:11280]
    #[arg(long, value_name = "PORT", value_parser = port_or_address)]
    admin: Option<Address>,
    /// Print the built-in config as a file to start from, and exit
    #[arg(long)]
    pub print_config: bool,
}

fn port_or_address(text: &str) -> Result<Address, String> {
    let is_port = text.bytes().all(|byte| byte.is_ascii_digit());
    if is_port { format!("127.0.0.1:{text}").parse() } else { text.parse() }
}

impl BuiltIn {
    /// For Memcached, Redis and the admin port.
    fn addresses(&self) -> [Address; 3] {
        let loopback = |port| Address::Tcp { host: "127.0.0.1".into(), port };
        [(&self.memcached, 11211), (&self.redis, 6379), (&self.admin, 11280)]
            .map(|(chosen, port)| chosen.clone().unwrap_or_else(|| loopback(port)))
    }

    pub fn yaml(&self) -> String {
        let [memcached, redis, admin] =
            self.addresses().map(|address| serde_json::Value::from(address.to_string()));
        let mut listeners = String::new();
        let mut pools = String::new();
        for (protocol, address) in [("memcached", memcached), ("redis", redis)] {
            listeners += &format!(
                "  {protocol}:
    protocol: {protocol}
    address: {address}
    allow_flush: true
    route:
      split:
        to:
"
            );
            for pool in (1..=SHARDS).map(|number| format!("{protocol}-{number}")) {
                listeners += &format!("          - {{route: {pool}, weight: 1}}\n");
                pools += &format!("  {pool}: {{protocol: {protocol}, memory: {SHARD_MEMORY}}}\n");
            }
        }
        format!(
            "admin: {{address: {admin}}}

listeners:
{listeners}
# For real servers, write `servers: [HOST:PORT, ...]` in place of a pool's `memory`. A pool shares
# keys out among its servers, so its name alone can then be the listener's `route`.
pools:
{pools}"
        )
    }

    /// What to try next.
    pub fn greeting(&self) -> String {
        let [memcached, redis, admin] = self.addresses();
        let netcat = match &memcached {
            Address::Tcp { host, port } => format!("{host} {port}"),
            other => format!("-U {}", socket_path(other)),
        };
        let redis_cli = match &redis {
            Address::Tcp { host, port } => format!("-h {host} -p {port}"),
            other => format!("-s {}", socket_path(other)),
        };
        let curl = match &admin {
            Address::Tcp { .. } => format!("http://{admin}"),
            other => format!("--unix-socket {} http://localhost", socket_path(other)),
        };
        format!(
            r"
Cacheway is serving its built-in config: Memcached on {memcached} and Redis on {redis},
each from {SHARDS} in-process pools of {SHARD_MEMORY}. Nothing is kept when it stops. Try:

  printf 'set hello 0 0 5\r\nworld\r\nget hello\r\nquit\r\n' | nc {netcat}
  redis-cli {redis_cli} set hello world
  curl {curl}/status

To put real servers behind it, start from this config:

  cacheway --print-config > cacheway.yaml
  cacheway run cacheway.yaml

"
        )
    }
}

fn socket_path(address: &Address) -> String {
    address.to_string().replacen("unix:", "", 1)
}
