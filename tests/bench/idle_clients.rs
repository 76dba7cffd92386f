//! The proxy's own memory for each client that has been served and is now idle.

use std::thread;
use std::time::Duration;

use cacheway_tests::{Client, KIB, Protocol, Server, hit};

use crate::contender::Contender;
use crate::{Options, table, traffic};

const TARGET: usize = 4 * KIB;

/// How long clients do nothing before they count as idle.
const IDLE_TIME: Duration = Duration::from_secs(2);

pub fn run(options: &Options) {
    let title = format!("Memory with {} idle clients", options.idle_clients);
    table::begin(&title, &["Protocol", "Proxy", "Bytes per client", "Target"]);
    for &protocol in &options.protocols {
        for &contender in options.contenders() {
            let bytes = bytes_per_client(options, protocol, contender);
            let verdict = match contender {
                Contender::Twemproxy => String::new(),
                _ => table::verdict("under 4 KiB", bytes < TARGET),
            };
            table::row(&[&format!("{protocol:?}"), contender.name(), &bytes.to_string(), &verdict]);
        }
    }
}

fn bytes_per_client(options: &Options, protocol: Protocol, contender: Contender) -> usize {
    let servers = Server::start_many(protocol, 3);
    let proxy = contender.start(protocol, &servers, options.proxy_core);
    let key = traffic::key(0);
    let value = "v".repeat(100);
    Client::connect(protocol, &proxy.address).set(&key, &value).expect("store a value");

    let before = proxy.usage.memory();
    let served_once = |_| {
        let mut client = Client::connect(protocol, &proxy.address);
        assert_eq!(client.get(&key), hit(&value));
        client
    };
    let clients: Vec<Client> = (0..options.idle_clients).map(served_once).collect();
    thread::sleep(IDLE_TIME);
    proxy.usage.memory().saturating_sub(before) / clients.len().max(1)
}
