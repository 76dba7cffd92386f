//! One placement of one pool: which servers have each key.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};

use crate::placement::{Algorithm, Member, Placement};
use crate::settings::{Location, Pool};

/// A server, or one of its Redis databases.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize, Serialize)]
pub(super) struct Store {
    /// As its backlog is named.
    pub server: String,
    /// `None` is all of them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub database: Option<u16>,
}

impl Store {
    pub fn of(location: &Location, pool: &Pool) -> Store {
        Store { server: location.to_string(), database: pool.database }
    }

    pub fn whole(server: &str) -> Store {
        Store { server: server.to_owned(), database: None }
    }

    pub fn includes(&self, other: &Store) -> bool {
        self.server == other.server && (self.database.is_none() || self.database == other.database)
    }

    /// Whether a client's key in database 0 is the same key in both.
    pub fn is_same(&self, other: &Store) -> bool {
        self.server == other.server && self.database.unwrap_or(0) == other.database.unwrap_or(0)
    }
}

pub(super) struct PoolLayout {
    pub pool: Arc<Pool>,
    /// False if `pool` was read from the disk, which keeps no secrets.
    pub has_login: bool,
    pub locations: Vec<Location>,
    /// One for each of `locations`.
    pub stores: Vec<Store>,
    placement: Arc<Placement>,
}

impl PoolLayout {
    /// `None` for a pool without servers. `known` spares the work of placing keys anew, if it is alike.
    pub fn new(name: &str, pool: Arc<Pool>, known: Option<&PoolLayout>) -> Option<PoolLayout> {
        let placement = match known {
            Some(known)
                if has_same_rule(&known.pool, &pool) && known.pool.members() == pool.members() =>
            {
                known.placement.clone()
            }
            _ => Arc::new(pool.place().ok()?),
        };
        let locations = pool.shards(name);
        let stores = locations.iter().map(|location| Store::of(location, &pool)).collect();
        Some(PoolLayout { pool, has_login: true, locations, stores, placement })
    }

    /// Indexes into `locations`. Without `copies`, every server has one.
    #[inline]
    pub fn owners(&self, key: &[u8], copies: Option<usize>) -> SmallVec<[usize; 4]> {
        match copies {
            Some(1) => smallvec![self.placement.owner(key)],
            _ => self.placement.ranked(key, copies.unwrap_or(usize::MAX)),
        }
    }

    pub fn stores_of(&self, key: &[u8], copies: Option<usize>) -> impl Iterator<Item = &Store> {
        self.owners(key, copies).into_iter().map(|index| &self.stores[index])
    }

    /// Whether every key is on the same servers in both.
    pub fn is_alike(&self, other: &PoolLayout) -> bool {
        self.losers(other).is_empty() && other.losers(self).is_empty()
    }

    /// The servers that may have a key here which they don't have in `next`.
    pub fn losers(&self, next: &PoolLayout) -> Vec<&Store> {
        let before = self.pool.members();
        let after = next.pool.members();
        let is_only_server = before.len() == 1 && after.len() == 1;
        let has_same_rule = has_same_rule(&self.pool, &next.pool);
        let is_same_list = before.len() == after.len()
            && before.iter().zip(&after).all(|(old, new)| standing(old) == standing(new));
        if is_only_server || (has_same_rule && is_same_list) {
            let pairs = self.stores.iter().zip(&next.stores);
            return pairs.filter(|(old, new)| !new.includes(old)).map(|(old, _)| old).collect();
        }
        // Under rendezvous, a server keeps its keys and its ranks when others leave.
        if has_same_rule && self.pool.placement == Algorithm::Rendezvous {
            let kept: HashMap<_, _> = after.iter().map(standing).zip(&next.stores).collect();
            if before.iter().filter(|old| kept.contains_key(&standing(old))).count() == kept.len() {
                let is_lost = |(old, store): &(&Member, &Store)| {
                    kept.get(&standing(old)).is_none_or(|new| !new.includes(store))
                };
                return before.iter().zip(&self.stores).filter(is_lost).map(|it| it.1).collect();
            }
        }
        self.stores.iter().collect()
    }
}

/// All that placements know of a member.
fn standing(member: &Member) -> (bool, &str, u64) {
    let name = member.name.as_deref().unwrap_or(&member.address);
    (member.name.is_some(), name, member.weight.to_bits())
}

fn has_same_rule(one: &Pool, other: &Pool) -> bool {
    one.protocol() == other.protocol()
        && one.placement == other.placement
        && one.hash == other.hash
        && one.hash_tag == other.hash_tag
        && one.hash_stop == other.hash_stop
        && one.salt == other.salt
}
