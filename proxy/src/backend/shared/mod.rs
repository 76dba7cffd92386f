//! What all threads see of a backend: its nodes, their health, and which node has which keys.

mod backend;
mod cluster_refresh;
mod cluster_view;
mod control_connection;
mod duty;
mod gaps;
mod handshake;
mod knowledge;
mod node;
mod process;
mod restarts;
mod restored;
mod room;
mod slot_map;
mod standing;
mod trial;
mod whereabouts;

pub use backend::{Backend, BackendId, Topology};
pub use cluster_refresh::ask_on_new_connection;
pub use cluster_view::{View, parse_address};
pub use control_connection::{ControlConnection, Disconnect, OpenError, Peer};
pub use duty::is_master;
pub use gaps::Gaps;
pub use handshake::{keyed_probe, open_known, proxy_probe};
pub use knowledge::Merging;
pub use node::{DRAINED, Node, NodeStatus};
pub use process::Process;
pub use restored::follow_restores;
pub use room::{open_vital, says_full};
pub use slot_map::{SlotMap, slot_of, slot_of_request};
pub use standing::Signature;
pub use whereabouts::Stay;
