//! Work on all of a server's keys, in the background. The control thread lists them, and workers act
//! on them through the route tree.

mod walk;

pub use self::walk::{Pace, Walk};
