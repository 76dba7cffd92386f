//! twemproxy's ketama and modula, matched key for key.

use md5::{Digest, Md5};

use super::member::{check_weights, distinct_names};
use super::{KeyHash, Member, PlacementError, Ranking, circle_from};

struct Server {
    member: usize,
    name: String,
    weight: u32,
}

/// The servers in twemproxy's order, and their total weight.
fn sorted_servers(members: &[Member]) -> Result<(Vec<Server>, u32), PlacementError> {
    let need = "ketama and modula take whole numbers from 1 up";
    check_weights(members, |weight| weight >= 1.0 && weight.fract() == 0.0, need)?;
    let total: f64 = members.iter().map(|member| member.weight).sum();
    if total > f64::from(u32::MAX) {
        let message = format!("the weights add up to more than {}; scale them down", u32::MAX);
        return Err(PlacementError::of_pool(message));
    }
    let mut servers: Vec<_> = distinct_names(members, default_name)?
        .into_iter()
        .enumerate()
        .map(|(member, name)| Server { member, name, weight: members[member].weight as u32 })
        .collect();
    servers.sort_by(|a, b| (a.name.len(), &a.name).cmp(&(b.name.len(), &b.name)));
    Ok((servers, total as u32))
}

fn default_name(address: &str) -> String {
    match address.strip_prefix("unix:") {
        Some(path) => format!("{path}:"),
        // twemproxy writes an IPv6 host without brackets.
        None => address.strip_suffix(":11211").unwrap_or(address).replace(['[', ']'], ""),
    }
}

/// twemproxy gives an empty key 0, whatever the function.
fn hash_key(hash: KeyHash, key: &[u8]) -> u32 {
    if key.is_empty() { 0 } else { hash.of(key) }
}

#[derive(Clone, Copy, Debug)]
struct Point {
    value: u32,
    member: u32,
}

#[derive(Clone, Debug)]
pub(super) struct Ketama {
    hash: KeyHash,
    /// Sorted by value. Never empty: the heaviest server has at least 156 points.
    ring: Box<[Point]>,
    /// Members too light to earn a point. They rank last.
    off_ring: Box<[usize]>,
}

impl Ketama {
    pub(super) fn new(hash: KeyHash, members: &[Member]) -> Result<Self, PlacementError> {
        let (servers, total) = sorted_servers(members)?;
        let mut ring = Vec::new();
        let mut off_ring = Vec::new();
        for server in &servers {
            let digests = digest_count(server.weight, total, servers.len());
            if digests == 0 {
                off_ring.push(server.member);
            }
            for number in 0..digests {
                let digest = Md5::digest(format!("{}-{number}", server.name));
                ring.extend(digest.as_chunks().0.iter().map(|&bytes| Point {
                    value: u32::from_le_bytes(bytes),
                    member: server.member as u32,
                }));
            }
        }
        // A stable sort, so that equal points go by name order.
        ring.sort_by_key(|point| point.value);
        Ok(Self { hash, ring: ring.into(), off_ring: off_ring.into() })
    }

    pub(super) fn owner(&self, key: &[u8]) -> usize {
        self.ring[self.first_point(key)].member as usize
    }

    pub(super) fn ranked(&self, key: &[u8], count: usize) -> Ranking {
        let successors = circle_from(self.first_point(key), self.ring.len())
            .map(|point| self.ring[point].member as usize);
        let mut ranking = Ranking::new();
        for member in successors.chain(self.off_ring.iter().copied()) {
            if ranking.len() == count {
                break;
            }
            if !ranking.contains(&member) {
                ranking.push(member);
            }
        }
        ranking
    }

    fn first_point(&self, key: &[u8]) -> usize {
        let hash = hash_key(self.hash, key);
        let point = self.ring.partition_point(|point| point.value < hash);
        if point == self.ring.len() { 0 } else { point }
    }
}

/// The `f32` rounding is part of the definition: it gives some even pools 39 rather than 40.
fn digest_count(weight: u32, total: u32, servers: usize) -> u32 {
    (weight as f32 / total as f32 * 160.0 / 4.0 * servers as f32) as u32
}

#[derive(Clone, Debug)]
pub(super) struct Modula {
    hash: KeyHash,
    total: u32,
    /// The running total of weights after each server, which stands in for listing it `weight` times.
    ends: Box<[Point]>,
}

impl Modula {
    pub(super) fn new(hash: KeyHash, members: &[Member]) -> Result<Self, PlacementError> {
        let (servers, total) = sorted_servers(members)?;
        let ends = servers.iter().scan(0, |end, server| {
            *end += server.weight;
            Some(Point { value: *end, member: server.member as u32 })
        });
        Ok(Self { hash, total, ends: ends.collect() })
    }

    pub(super) fn owner(&self, key: &[u8]) -> usize {
        self.ends[self.position(key)].member as usize
    }

    pub(super) fn ranked(&self, key: &[u8], count: usize) -> Ranking {
        let positions = circle_from(self.position(key), self.ends.len());
        positions.take(count).map(|position| self.ends[position].member as usize).collect()
    }

    fn position(&self, key: &[u8]) -> usize {
        let entry = hash_key(self.hash, key) % self.total;
        self.ends.partition_point(|end| end.value <= entry)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unnamed_servers_get_twemproxys_names() {
        for (address, name) in [
            ("cache-1:11211", "cache-1"),
            ("10.0.0.1:6379", "10.0.0.1:6379"),
            ("[::1]:11211", "::1"),
            ("[::1]:11212", "::1:11212"),
            ("unix:/run/cache.sock", "/run/cache.sock:"),
        ] {
            assert_eq!(default_name(address), name);
        }
    }

    #[test]
    fn rounding_costs_some_even_pools_a_digest() {
        for (servers, digests) in [(1, 40), (3, 40), (25, 39), (47, 39), (50, 39), (100, 39)] {
            assert_eq!(digest_count(1, servers, servers as usize), digests, "{servers} servers");
        }
    }
}
