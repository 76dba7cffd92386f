//! What a Redis says of its place under Sentinel. A replica differs from a master only in that, as one
//! with `replica-read-only no` does, so a client that doesn't ask reads and writes its old data.

use super::wire::Reply;

#[derive(Clone, Default, PartialEq)]
pub enum Role {
    #[default]
    Master,
    Replica,
    Sentinel {
        /// The master's host and port.
        master: (String, u16),
        epoch: usize,
        is_promoting: bool,
    },
}

impl Role {
    /// `None` for a request that a master's model answers just as well.
    pub fn answer(&self, args: &[&[u8]]) -> Option<Reply> {
        let bulks = |words: &[&str]| Reply::Array(words.iter().map(Reply::bulk).collect());
        match (self, args) {
            (Role::Replica, [b"HELLO"]) => Some(bulks(&["server", "redis", "role", "replica"])),
            (Role::Sentinel { .. }, [b"SENTINEL", b"CKQUORUM", _]) => Some(Reply::Status("OK")),
            (Role::Sentinel { epoch, is_promoting, .. }, [b"SENTINEL", b"MASTER", _]) => {
                let epoch = epoch.to_string();
                let mut fields = vec!["config-epoch", &epoch];
                if *is_promoting {
                    fields.extend(["failover-state", "wait_promotion"]);
                }
                Some(bulks(&fields))
            }
            (Role::Sentinel { master, .. }, [b"SENTINEL", b"GET-MASTER-ADDR-BY-NAME", _]) => {
                Some(bulks(&[&master.0, &master.1.to_string()]))
            }
            _ => None,
        }
    }
}
