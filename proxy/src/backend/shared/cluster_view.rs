//! What one node says of the cluster: its reply to `CLUSTER NODES`.

use std::num::NonZeroU16;
use std::ops::RangeInclusive;
use std::time::Instant;

use cacheway_protocol::resp::Value;
use cacheway_protocol::{Failure, Protocol, Reply};
use cacheway_routing::config::Address;

pub const SLOTS: usize = 16_384;

/// Redis Cluster is meant for up to about a thousand nodes.
const MAX_NODES: usize = 4096;

#[derive(Debug)]
pub struct View {
    pub members: Vec<Member>,
    /// The view is no older than this.
    pub asked_at: Instant,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub id: String,
    pub address: Address,
    /// Its `cluster-announce-hostname`.
    pub host_name: Option<String>,
    /// Whether this is the node that was asked.
    pub is_myself: bool,
    /// Whether it was asked at the very address that it gives as its own.
    pub has_answered_there: bool,
    /// Whether most masters have agreed that it is out.
    pub has_failed: bool,
    /// Whether the node that was asked has lost touch with it.
    pub is_suspected: bool,
    pub replica_of: Option<String>,
    pub epoch: u64,
    pub slots: Vec<RangeInclusive<usize>>,
    /// The slots that it is handing over, each with the receiver's id. Only the node itself says so.
    pub migrations: Vec<(u16, String)>,
}

impl View {
    /// Lines that make no sense are left out, as are nodes that have no address yet.
    pub fn read(reply: Reply, asked: &Address, asked_at: Instant) -> Result<View, Failure> {
        let Some(Value::Bulk(text)) = Value::of(&reply) else {
            return Err(reply.into_failure(Protocol::Redis));
        };
        let text = String::from_utf8_lossy(&text);
        let members = text.lines().filter_map(|line| member(line, asked));
        let mut members: Vec<Member> = members.take(MAX_NODES).collect();
        // A node learns its own address when it meets another, and keeps it across restarts. Only a
        // peer could correct it.
        if let [alone] = &mut members[..]
            && alone.is_myself
            && matches!(asked, Address::Tcp { .. })
        {
            alone.address = asked.clone();
        }
        Ok(View { members, asked_at })
    }

    /// Whether the node that was asked is in touch with no other.
    pub fn is_isolated(&self) -> bool {
        self.members.iter().all(|member| member.is_myself || !member.is_in_touch())
    }

    /// A node that is new, or has been reset, knows of no slots.
    pub fn has_slots(&self) -> bool {
        self.owners().next().is_some()
    }

    /// Whether the node is cut off from half of the masters or more, and so hears of no change.
    pub fn is_in_minority(&self) -> bool {
        let lost = self.owners().filter(|owner| owner.has_failed || owner.is_suspected).count();
        lost * 2 >= self.owners().count()
    }

    fn owners(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| !member.slots.is_empty())
    }
}

impl Member {
    pub fn is_in_touch(&self) -> bool {
        !self.has_failed && !self.is_suspected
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
    let is_host_name = |text: &&str| {
        format!("{text}:1").parse().is_ok_and(|address: Address| address.ip().is_none())
            || *text == "localhost"
    };
    let host_name = endpoint.split(',').nth(1).filter(is_host_name).map(str::to_owned);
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
        has_answered_there: has("myself") && address == *asked && !endpoint.starts_with(':'),
        address,
        host_name,
        is_myself: has("myself"),
        has_failed: has("fail"),
        is_suspected: has("fail?"),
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
