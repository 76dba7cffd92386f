//! Invalidations between regions, from a change log, and from operators.

mod broker;
mod by_hand;
mod change_events;
mod groups;
mod kafka;
mod lost_messages;
mod regions;

pub use broker::Topic;
