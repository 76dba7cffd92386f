//! The promise: after an acknowledged write or delete, no read returns the older value.
//!
//! One rule keeps it. **Before the client is answered, every other place where the key can live has
//! the new value, or a delete that its server has confirmed or the journal has taken over.** So any
//! copy that can be read is current or absent. A route declares its places and says which to try.
//! `rule.rs` decides what each outcome obliges, and the rest of this folder carries that out.
//!
//! | A route that | Declares | And writes with |
//! |---|---|---|
//! | Keeps copies that serve | `Copies` | `Copies::write` to keep them alike, or `write_at` to keep one |
//! | Falls back on later children | `StandIns` | `StandIns::write` |
//! | Keeps copies on the side, or tells remote targets | A `SidePlace` | `write_through` |
//! | Reuses replies | `Reuse` | Nothing: each write voids its keys' stamps as it is sent |
//!
//! A value moves between places only under its key's lock, through a `Transfer`, so that it can't
//! land after a write that held the lock, or after a flush, which holds them all.

mod background;
mod copies;
mod exclusive;
mod leader;
mod probe;
mod quorum;
mod reuse;
mod rule;
mod side;
mod stand_ins;
mod tokens;
mod transfer;

pub(crate) use background::Background;
pub(crate) use copies::{Copies, is_plain_read};
pub(crate) use exclusive::exclusively;
pub use exclusive::flush_exclusively;
pub(crate) use leader::Presence;
pub(crate) use probe::holds;
pub(crate) use quorum::{Ack, Quorum};
pub(crate) use reuse::Reuse;
pub use rule::{is_owed, must_confirm_flush};
pub(crate) use side::{
    LEASE_SUFFIX, STALE_SUFFIX, SidePlace, invalidate, is_side_key, write_through, write_with_copy,
};
pub(crate) use stand_ins::{Holding, StandIns};
pub(crate) use transfer::{Copied, Move, Transfer};
