//! Keeping the promise while keys move.
//!
//! Where a key lives depends on two things: the routes, which pick pools, and each pool's placement,
//! which picks servers. The [`History`] remembers the earlier forms of both. A key's *other places*
//! are those that any mix of them gives, and that the present config doesn't. A route in front of each
//! listener treats them as [places on the side](crate::consistency): every write clears them. So each
//! has the key's current value or none, and can be copied from or put back into use.
//!
//! | A placement, or a form of the routes, is | Writes | It leaves when | And is then |
//! |---|---|---|---|
//! | Upcoming | Clear it | Every request that doesn't has ended, and `settle` has passed | Current |
//! | | | Its config is withdrawn, or the proxy restarts | Former |
//! | Current | Go there | Another takes over | Former |
//! | Former | Clear it | Its servers are known to be clean | Dropped |
//! | | | `for` has passed, or there are too many | Forgotten |
//! | Forgotten | Leave it alone. A server that gets its keys back is *suspect* | Its servers are known to be clean | Dropped |

mod attach;
mod cleaning;
mod heirs;
mod history;
mod places;
mod pool_layout;
mod report;
mod route;
mod route_layout;
mod stored;
mod suspects;
mod sweep;
#[cfg(test)]
mod tests;
mod warm;

pub use attach::Ownership;
pub use heirs::Heirs;
pub use history::{Change, History};
pub use sweep::{Sweep, Swept};
