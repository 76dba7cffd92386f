//! What the outcome of a write obliges the proxy to do at the key's other places.
//!
//! A place that lacks the new value is cleared, which is to delete the key there, or else kept:
//!
//! | The answer means | Serving copy | Stand-in | On the side | Remote |
//! |---|---|---|---|---|
//! | `Applied`: stored, changed or removed | Clear | Clear | Clear | Clear |
//! | `Dropped`: refused, but the old value is gone | Clear | Clear | Clear | Clear |
//! | `Absent`: there was no key to change | Clear | Clear | Clear | Keep |
//! | `Unmet`: its condition didn't hold, perhaps for want of the key | Keep | Clear | Clear | Keep |
//! | `Unknown`: it failed, and may have applied | Keep | Keep | Clear | Clear |
//! | `Nothing`: refused, or failed unapplied | Keep | Keep | Keep | Keep |
//!
//! After `Unknown`, either value is right. Serving copies and stand-ins may hold the only state of a
//! counter or a lock, and keep it. These cases go beyond the table:
//!
//! - A client that sent `noreply` must assume that its write worked. So `Absent` and `Unmet` clear every
//!   place, and a failure leaves a delete [owed](is_owed).
//! - Places on the side and remote targets hear of every delete, whatever its outcome here.
//! - At a stand-in, finding nothing to change counts as `Nothing`: see [`Change::at_stand_in`].
//! - At a leader, `Unmet` counts as `Absent` if no copy that could be asked has the key.
//! - A flush is acknowledged by the servers that [`must_confirm_flush`] names.

use cacheway_protocol::{Class, Effect, Outcome, Request, Status};

use crate::tree::{ChildRole, ServerId, Target, Tree};

/// What a write has done at the place whose outcome the client gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Change {
    Applied,
    Dropped,
    Absent,
    Unmet,
    Unknown,
    Nothing,
}

impl Change {
    pub fn of(request: &Request, outcome: &Outcome) -> Change {
        let reply = match outcome {
            _ if request.only_reads() => return Change::Nothing,
            Err(failure) if failure.may_have_applied => return Change::Unknown,
            Ok(reply) if reply.status() != Status::Refused => reply,
            _ if request.may_have_lost_value(outcome) => return Change::Dropped,
            _ => return Change::Nothing,
        };
        match reply.status() {
            _ if request.effect() == Effect::Replace => Change::Applied,
            _ if request.may_have_changed(reply) => Change::Applied,
            // To its client, a delete that finds nothing has worked.
            Status::Miss if request.class() == Class::Delete => Change::Applied,
            Status::Miss => Change::Absent,
            _ => Change::Unmet,
        }
    }

    /// A stand-in starts empty, so a write that finds nothing to change there must not cost the real
    /// copy, unless its client can't be told.
    pub fn at_stand_in(request: &Request, outcome: &Outcome) -> Change {
        let change = Change::of(request, outcome);
        // Redis's reply to a change of expiry time has the same status whether or not it found the key.
        let retimed_nothing = request.effect() == Effect::Retime
            && outcome.as_ref().is_ok_and(|reply| request.may_have_missed(reply));
        let found_nothing = retimed_nothing || matches!(change, Change::Absent | Change::Unmet);
        if found_nothing && !request.is_silent() { Change::Nothing } else { change }
    }

    /// The table at the top of this file.
    pub fn clears(self, role: ChildRole, request: &Request) -> bool {
        use ChildRole::{Aside, Remote, StandIn};
        match self {
            _ if matches!(role, Aside | Remote) && request.class() == Class::Delete => true,
            Change::Applied | Change::Dropped => true,
            Change::Absent | Change::Unmet if request.is_silent() => true,
            Change::Absent => role != Remote,
            Change::Unmet => matches!(role, StandIn | Aside),
            Change::Unknown => matches!(role, Aside | Remote),
            Change::Nothing => false,
        }
    }
}

/// Whether a write has failed without its client ever hearing of that, as with `noreply`. The client
/// must assume that it worked, so the proxy owes a delete of its key, or for a flush, the flush.
#[inline]
pub fn is_owed(request: &Request, outcome: &Outcome) -> bool {
    request.is_silent() && outcome.is_err()
}

/// The servers that a flush at `root` must empty before it is acknowledged: all whose values a client
/// can be given.
pub fn must_confirm_flush(tree: &Tree, root: Target) -> Vec<ServerId> {
    tree.servers_up_to(root, ChildRole::Aside)
}
