//! An edge of the tree.

use std::num::NonZeroU64;

/// Where a request can be sent: a route or a server, and the meter that counts it on the way.
///
/// It is one word, so that routes pass it in a register: the index in the low 32 bits, the meter in
/// the next 16, and then the flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target(NonZeroU64);

const IS_METERED: u64 = 1 << 48;
const IS_SERVER: u64 = 1 << 49;
/// Leaves zero free for `None`.
const ALWAYS: NonZeroU64 = NonZeroU64::new(1 << 50).expect("a bit is set");

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Hop {
    Route(u32),
    Server(ServerId),
}

impl Hop {
    pub fn server(self) -> Option<ServerId> {
        if let Hop::Server(server) = self { Some(server) } else { None }
    }
}

/// An index into [`super::Tree::endpoints`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServerId(pub(super) u32);

impl ServerId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl Target {
    /// Stands for a child by its position, where there is no tree.
    pub(crate) fn numbered(position: usize) -> Target {
        Target::new(Hop::Route(position as u32), None)
    }

    pub(crate) fn number(self) -> usize {
        self.0.get() as u32 as usize
    }

    #[inline]
    pub(super) fn new(hop: Hop, meter: Option<u16>) -> Target {
        let hop = match hop {
            Hop::Route(node) => u64::from(node),
            Hop::Server(server) => IS_SERVER | u64::from(server.0),
        };
        Target(ALWAYS | hop | meter.map_or(0, |meter| IS_METERED | u64::from(meter) << 32))
    }

    #[inline]
    pub(super) fn hop(self) -> Hop {
        let index = self.0.get() as u32;
        if self.0.get() & IS_SERVER == 0 { Hop::Route(index) } else { Hop::Server(ServerId(index)) }
    }

    #[inline]
    pub(super) fn meter(self) -> Option<u16> {
        (self.0.get() & IS_METERED != 0).then_some((self.0.get() >> 32) as u16)
    }
}

impl From<ServerId> for Target {
    #[inline]
    fn from(server: ServerId) -> Target {
        Target::new(Hop::Server(server), None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_gives_back_what_it_was_made_of() {
        for index in [0, 1, u32::MAX] {
            for hop in [Hop::Route(index), Hop::Server(ServerId(index))] {
                for meter in [None, Some(0), Some(u16::MAX)] {
                    let target = Target::new(hop, meter);
                    assert_eq!((target.hop(), target.meter()), (hop, meter));
                }
            }
        }
    }
}
