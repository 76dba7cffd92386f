//! A route tree over pools of one server each, every one behind a relay that can cut it off.

use std::collections::BTreeMap;

use cacheway_tests::{
    Client, Config, Listener, Pool, Protocol, Proxy, Relay, Resp, Server, wait_until,
};

pub struct Lab {
    pub protocol: Protocol,
    pub proxy: Proxy,
    sites: BTreeMap<&'static str, Site>,
}

pub struct Site {
    server: Server,
    relay: Relay,
}

impl Site {
    pub fn of(server: Server) -> Site {
        Site { relay: Relay::start(server.address()), server }
    }
}

/// A pool that reaches these servers through their relays, and soon notices their return.
pub fn pool_of<'a>(protocol: Protocol, sites: impl IntoIterator<Item = &'a Site>) -> Pool {
    let addresses = sites.into_iter().map(|site| site.relay.address());
    Pool::new(protocol).servers(addresses).with("health", "{probe_every: 50ms}")
}

impl Lab {
    /// The listener is `app`, and each pool is named after its server.
    pub fn start(protocol: Protocol, pools: &[&'static str], route: &str) -> Lab {
        Lab::start_with(protocol, pools, route, |_| {})
    }

    pub fn start_with(
        protocol: Protocol,
        pools: &[&'static str],
        route: &str,
        adjust: impl FnOnce(&mut Config),
    ) -> Lab {
        let sites = pools.iter().map(|&name| (name, Site::of(Server::start(protocol))));
        Lab::start_on(protocol, sites.collect(), route, adjust)
    }

    /// [`Self::start_with`], for servers that the caller has started.
    pub fn start_on(
        protocol: Protocol,
        sites: BTreeMap<&'static str, Site>,
        route: &str,
        adjust: impl FnOnce(&mut Config),
    ) -> Lab {
        let mut config = Config::default().listener("app", Listener::new(protocol, route));
        for (name, site) in &sites {
            config = config.pool(name, pool_of(protocol, [site]));
        }
        adjust(&mut config);
        Lab { protocol, proxy: Proxy::start(config), sites }
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        self.proxy.client("app")
    }

    pub fn server(&self, name: &str) -> &Server {
        &self.sites[name].server
    }

    pub fn server_mut(&mut self, name: &str) -> &mut Server {
        &mut self.sites.get_mut(name).unwrap().server
    }

    pub fn relay(&self, name: &str) -> &Relay {
        &self.sites[name].relay
    }

    /// Stores a value behind the proxy's back.
    pub fn put(&self, name: &str, key: &str, value: &str) {
        self.server(name).client().set(key, value).unwrap();
    }

    /// What a server really holds.
    pub fn value(&self, name: &str, key: &str) -> Option<String> {
        self.server(name).client().get(key).unwrap()
    }

    /// The seconds that a key has left on a server: -1 for ever, -2 if it is absent.
    pub fn ttl(&self, name: &str, key: &str) -> i64 {
        let mut client = self.server(name).client();
        match self.protocol {
            Protocol::Memcached => {
                let reply = client.status_of(format!("mg {key} t\r\n")).unwrap();
                let found = reply.strip_prefix("HD t").or(reply.strip_prefix("OK t"));
                found.map_or(-2, |rest| rest.split(' ').next().unwrap().parse().unwrap())
            }
            Protocol::Redis => integer(&client.call(&["TTL", key])),
        }
    }

    pub fn is_in_state(&self, name: &str, state: &str) -> bool {
        self.proxy.admin().metric("cacheway_server_state", &[("pool", name), ("state", state)])
            == 1.0
    }

    /// Reads a `key` of a server that is cut off, until the failures have taken it down.
    #[track_caller]
    pub fn read_until_down(&self, name: &str, client: &mut Client, key: &str) {
        wait_until(&format!("{name} is down"), || {
            client.get(key).is_err() && self.is_in_state(name, "down")
        });
    }

    /// Ends a cut, and waits until the server is serving with nothing left to replay.
    #[track_caller]
    pub fn heal(&self, name: &str) {
        self.relay(name).heal();
        // The state comes last: until the backlog is empty, a failed replay can still change it.
        wait_until("the server is back", || {
            self.journal(name, "held_keys") == 0
                && self.backlog(name) == 0
                && self.is_in_state(name, "up")
        });
    }

    pub fn backlog(&self, name: &str) -> usize {
        self.journal(name, "backlog_keys")
    }

    pub fn journal(&self, name: &str, figure: &str) -> usize {
        let server = self.relay(name).address().to_string();
        self.proxy.admin().metric(&format!("cacheway_journal_{figure}"), &[("server", &server)])
            as usize
    }

    /// The limit fails the proxy's writes as a full disk does, and needs no privilege.
    #[cfg(target_os = "linux")]
    pub fn limit_file_size(&self, size: &str) {
        let id = self.proxy.process.id().to_string();
        let arguments = ["--pid", &id, &format!("--fsize={size}:")];
        cacheway_tests::run_to_end(std::process::Command::new("prlimit").args(arguments));
    }

    pub fn events(&self, event: &str) -> usize {
        self.proxy.admin().metric("cacheway_route_events_total", &[("event", event)]) as usize
    }

    #[track_caller]
    pub fn reload(&self) {
        self.proxy.save_config();
        let (status, body) = self.proxy.admin().post("/reload", "");
        assert_eq!(status, 200, "{body}");
    }
}

/// Sets an option of one pool.
pub fn set_option(config: &mut Config, pool: &str, name: &str, value: &str) {
    let changed = config.pools[pool].clone().with(name, value);
    config.pools.insert(pool.into(), changed);
}

/// Has the next reload move keys at once, with writes in flight, and leave no former owners.
pub fn turn_handoffs_off(config: &mut Config) {
    for pool in config.pools.values_mut() {
        *pool = pool.clone().with("handoff", "{for: 0s}");
    }
}

pub fn set_route(config: &mut Config, route: &str) {
    let changed = config.listeners["app"].clone().with("route", route);
    config.listeners.insert("app".into(), changed);
}

/// Stores a value that expires.
pub fn set_for(protocol: Protocol, client: &mut Client, key: &str, value: &str, seconds: u32) {
    let memcached = format!("set {key} 0 {seconds} {}\r\n{value}\r\n", value.len()).into_bytes();
    client.exchange(
        protocol
            .pick(memcached, protocol.command(&["SET", key, value, "EX", &seconds.to_string()])),
        protocol.stored(),
    );
}

/// Takes a lock, and says whether it was free.
pub fn try_lock(
    protocol: Protocol,
    client: &mut Client,
    key: &str,
) -> cacheway_tests::Outcome<bool> {
    let request = protocol.pick(
        format!("add {key} 0 100 1\r\nx\r\n").into_bytes(),
        protocol.command(&["SET", key, "x", "NX", "EX", "100"]),
    );
    Ok(client.status_of(request)? == protocol.stored().trim_end())
}

/// Sends a Redis command that is written with spaces between its words.
#[track_caller]
pub fn call(client: &mut Client, command: &str) -> Resp {
    client.call(&command.split_whitespace().collect::<Vec<_>>())
}

#[track_caller]
pub fn integer(reply: &Resp) -> i64 {
    let Resp::Integer(number) = reply else { panic!("{reply:?} is not an integer") };
    *number
}

pub fn texts(reply: &Resp) -> Vec<String> {
    reply.items().iter().map(Resp::text).collect()
}

#[track_caller]
pub fn assert_refused(reply: Resp, part: &str) {
    assert!(
        matches!(&reply, Resp::Error(text) if text.contains(part)),
        "expected an error with {part:?}, got {reply:?}"
    );
}

pub fn ok() -> Resp {
    Resp::Simple("OK".into())
}
