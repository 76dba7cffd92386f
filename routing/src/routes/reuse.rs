//! What routes that answer one read with another's reply have in common.

use cacheway_protocol::Request;

use crate::tree::{Builder, Router, Stamp, Target};

/// The route whose replies are reused.
#[derive(Clone, Copy)]
pub(super) struct Source {
    pub route: Target,
    renames_keys: bool,
}

impl Source {
    pub fn new(route: Target, builder: &Builder) -> Source {
        builder.needs_stamps();
        Source { route, renames_keys: builder.renames_keys(route) }
    }

    /// Taken before a read is sent. For as long as it is current, the read's reply is too.
    pub fn stamp(&self, router: &Router, request: &Request) -> Option<Stamp> {
        let writes = router.tree().writes();
        match self.renames_keys {
            true => writes
                .stamp(router.tree().places(self.route, request).iter().map(|(_, key)| &key[..])),
            false => writes.stamp([request.key()].into_iter()),
        }
    }
}
