//! Giving a copy one key that it lacks, for the refill in the background.

use cacheway_protocol::{Failure, Key, Restore};
use futures_util::future::LocalBoxFuture;
use smallvec::{SmallVec, smallvec};

use super::Replicate;
use crate::consistency::{Copied, Move, is_side_key};
use crate::tree::{CopySet, Router, Target};

pub(super) fn default_per_second() -> u32 {
    10_000
}

impl CopySet for Replicate {
    fn per_second(&self) -> u32 {
        self.refill_per_second
    }

    fn all_copies(&self) -> &[Target] {
        &self.copies.targets
    }

    /// A lease or a stale copy belongs to the route that stored it, which may be under one copy only.
    fn copies_of(&self, key: &[u8]) -> SmallVec<[Target; 4]> {
        if is_side_key(key) { SmallVec::new() } else { self.copies(key).targets.clone() }
    }

    fn fill<'a>(
        &'a self,
        router: &'a Router,
        key: &'a Key,
        from: &'a [Target],
        to: Target,
    ) -> LocalBoxFuture<'a, Result<bool, Failure>> {
        Box::pin(async move {
            // A write that is under way may yet clear the key at `to`, so even the look waits for it.
            let router = &router.lock(std::slice::from_ref(key)).await?;
            if self.copies.with_targets(smallvec![to]).holds(router, 0, key).await? {
                return Ok(false);
            }
            let mut result = Ok(false);
            for &from in from {
                match self.refills.copy(router, Move::new(key, from, to, Restore::IfAbsent)).await {
                    Ok(Copied::Nothing) => {}
                    Ok(copied) => return Ok(copied == Copied::Stored),
                    Err(failure) => result = Err(failure),
                }
            }
            result
        })
    }
}
