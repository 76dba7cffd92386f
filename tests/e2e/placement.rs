//! Keys written through the real twemproxy are all found through Cacheway.

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{
    Address, Config, Endpoint, Listener, Pool, Protocol, Proxy, Server, Setup, Twemproxy,
};

use crate::support::{keys, store_own_names};

const HASHES: [&str; 12] = [
    "fnv1a_64",
    "fnv1_64",
    "fnv1a_32",
    "fnv1_32",
    "one_at_a_time",
    "md5",
    "crc32a",
    "crc32",
    "crc16",
    "murmur",
    "jenkins",
    "hsieh",
];

/// A server as both proxies are told of it.
struct Member<'a> {
    server: &'a Server,
    weight: usize,
    name: Option<&'a str>,
}

impl Member<'_> {
    fn for_twemproxy(&self) -> String {
        let address = match self.server.address() {
            Address::Unix(path) => path.display().to_string(),
            tcp => tcp.to_string(),
        };
        format!("{address}:{} {}", self.weight, self.name.unwrap_or_default()).trim_end().into()
    }

    fn for_cacheway(&self) -> String {
        let name = self.name.map(|name| format!(", name: {name}")).unwrap_or_default();
        format!("{{address: \"{}\", weight: {}{name}}}", self.server.address(), self.weight)
    }
}

fn equals(servers: &[Server]) -> Vec<Member<'_>> {
    servers.iter().map(|server| Member { server, weight: 1, name: None }).collect()
}

/// Keys of every length up to past two blocks of any hash, with high bytes in every position of
/// the tail, and with tags both sound and odd.
fn varied_keys() -> Vec<String> {
    let shapes = |n: usize| {
        let padding = "x".repeat(n % 30);
        [
            format!("{n}{padding}"),
            format!("{n}{padding}é"),
            format!("{n}ü{padding}"),
            format!("a{n}{{tag{}}}b", n % 20),
            format!("{n}{{}}b{{c}}"),
            format!("}}{n}{{open"),
            format!("a${n}$b$"),
        ]
    };
    (0..90).flat_map(shapes).collect()
}

fn assert_placed_alike(
    protocol: Protocol,
    members: &[Member],
    placement: &str,
    hash: &str,
    tag: Option<&str>,
) {
    for member in members {
        member.server.flush();
    }
    let tag = tag.map(|tag| format!("\"{tag}\""));
    let mut settings = vec![format!("distribution: {placement}"), format!("hash: {hash}")];
    settings.extend(tag.iter().map(|tag| format!("hash_tag: {tag}")));
    let servers: Vec<String> = members.iter().map(Member::for_twemproxy).collect();
    let keys = varied_keys();
    let twemproxy = Twemproxy::start(protocol, &servers, &settings);
    store_own_names(&mut twemproxy.client(), &keys);

    let servers: Vec<String> = members.iter().map(Member::for_cacheway).collect();
    let pool = Pool::new(protocol)
        .with("servers", &format!("[{}]", servers.join(", ")))
        .with("placement", placement)
        .with("hash", hash)
        .with("hash_tag", tag.as_deref().unwrap_or("none"));
    let config =
        Config::default().pool("main", pool).listener("app", Listener::new(protocol, "main"));
    let proxy = Proxy::start(config);
    let values = proxy.client("app").get_many(&keys).unwrap();
    let lost: Vec<_> = keys.iter().zip(values).filter(|(_, value)| value.is_none()).collect();
    assert!(
        lost.is_empty(),
        "{settings:?}: {} keys are elsewhere, such as {}",
        lost.len(),
        lost[0].0
    );
}

fn assert_every_hash_placed_alike(placement: &str) {
    let servers = Server::start_many(Memcached, 5);
    for hash in HASHES {
        assert_placed_alike(Memcached, &equals(&servers), placement, hash, None);
    }
}

#[test]
fn ketama_with_every_hash() {
    assert_every_hash_placed_alike("ketama");
}

#[test]
fn modula_with_every_hash() {
    assert_every_hash_placed_alike("modula");
}

/// The names are in neither alphabetical order nor twemproxy's, which is by length first.
#[test]
fn weights_and_names() {
    let servers = Server::start_many(Memcached, 4);
    let listed = [(3, Some("cache10")), (1, Some("cache9")), (7, None), (2, Some("z"))];
    let members: Vec<Member> = servers
        .iter()
        .zip(listed)
        .map(|(server, (weight, name))| Member { server, weight, name })
        .collect();
    for placement in ["ketama", "modula"] {
        assert_placed_alike(Memcached, &members, placement, "murmur", None);
    }
}

#[test]
fn hash_tags() {
    for protocol in [Memcached, Redis] {
        let servers = Server::start_many(protocol, 3);
        for tag in [Some("{}"), Some("$$"), None] {
            assert_placed_alike(protocol, &equals(&servers), "ketama", "md5", tag);
        }
    }
}

#[test]
fn unix_sockets() {
    let servers = [(); 3].map(|()| Server::start_with(Memcached, Endpoint::unix(), &[]));
    assert_placed_alike(Memcached, &equals(&servers), "ketama", "md5", None);
}

/// Rounding gives each of 25 equal servers fewer points on the ring than in most pools.
#[test]
fn ketama_with_25_servers() {
    let servers = Server::start_many(Memcached, 25);
    assert_placed_alike(Memcached, &equals(&servers), "ketama", "md5", None);
}

#[test]
fn keys_alike_before_the_hash_stop_share_a_server() {
    let rig = Setup::new(Memcached).pool("hash_stop", "\"|#|\"").start(3);
    let keys = keys("user|#|field", 40);
    store_own_names(&mut rig.client(), &keys);
    assert!(rig.servers.iter().any(|server| server.holds(&keys) == keys));
}
