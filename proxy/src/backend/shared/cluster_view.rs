//! What one node says of the cluster: its reply to `CLUSTER NODES`.

use std::num::NonZeroU16;
use std::ops::RangeInclusive;

use cacheway_routing::config::Address;

pub const SLOTS: usize = 16_384;

/// Redis Cluster is meant for up to about a thousand nodes.
const MAX_NODES: usize = 4096;

#[derive(Debug)]
pub struct View {
    pub members: Vec<Member>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub id: String,
    pub address: Address,
    /// Whether this is the node that was asked.
    pub is_myself: bool,
    pub has_failed: bool,
    pub replica_of: Option<String>,
    pub epoch: u64,
    pub slots: Vec<RangeInclusive<usize>>,
    /// The slots that it is handing over, each with the receiver's id. Only the node itself says so.
    pub migrations: Vec<(u16, String)>,
}

impl View {
    /// Lines that make no sense are left out, as are nodes that have no address yet.
    pub fn parse(text: &str, asked: &Address) -> View {
        let members = text.lines().filter_map(|line| member(line, asked));
        View { members: members.take(MAX_NODES).collect() }
    }
}

fn member(line: &str, asked: &Address) -> Option<Member> {
    let fields: Vec<&str> = line.split(' ').collect();
    let [id, endpoint, flags, master, _, _, epoch, _, slots @ ..] = &fields[..] else {
        return None;
    };
    let has = |flag| flags.split(',').any(|given| given == flag);
    if has("handshake") || has("noaddr") {
        return None;
    }
    // A node that has met no other doesn't know its own address.
    let address = parse_address(endpoint.split('@').next()?, asked)?;
    let range = |text: &&str| {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        Some(first.parse().ok()?..=last.parse().ok().filter(|&last| last < SLOTS)?)
    };
    let migration = |text: &&str| {
        let (slot, receiver) = text.strip_prefix('[')?.strip_suffix(']')?.split_once("->-")?;
        Some((slot.parse().ok()?, receiver.to_owned()))
    };
    Some(Member {
        id: (*id).to_owned(),
        address,
        is_myself: has("myself"),
        has_failed: has("fail"),
        replica_of: (*master != "-").then(|| (*master).to_owned()),
        epoch: epoch.parse().ok()?,
        slots: slots.iter().filter_map(range).collect(),
        migrations: slots.iter().filter_map(migration).take(SLOTS).collect(),
    })
}

/// Reads `host:port` as Redis writes it: IPv6 without brackets, and no host for `sender`'s own.
pub fn parse_address(text: &str, sender: &Address) -> Option<Address> {
    let (host, port) = text.rsplit_once(':')?;
    let host = match sender {
        Address::Tcp { host: own, .. } if host.is_empty() => own,
        _ => host,
    };
    Some(Address::Tcp { host: host.to_owned(), port: port.parse::<NonZeroU16>().ok()?.get() })
}
