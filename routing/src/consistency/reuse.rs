//! Answering one read with another's reply, for as long as no write of its key has begun.

use cacheway_protocol::Request;

use crate::tree::{Builder, Router, Stamp, Target};

/// The route whose replies are reused.
#[derive(Clone, Copy)]
pub(crate) struct Reuse {
    pub route: Target,
    renames_keys: bool,
}

impl Reuse {
    pub fn new(route: Target, builder: &Builder) -> Reuse {
        builder.needs_stamps();
        Reuse { route, renames_keys: builder.renames_keys(route) }
    }

    /// Taken before a read is sent. For as long as it is current, the read's reply is too.
    pub fn stamp(&self, router: &Router, request: &Request) -> Option<Stamp> {
        let writes = router.tree().writes();
        if self.renames_keys {
            let places = router.tree().places(self.route, request);
            writes.stamp(places.iter().map(|(_, key)| &key[..]))
        } else {
            writes.stamp([request.key()].into_iter())
        }
    }
}
