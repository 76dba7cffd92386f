//! The server side: from a route's choice of backend to the bytes on a connection, and back.
//!
//! A backend holds one share of a pool's keys: a server, a Sentinel master or a whole Cluster.
//!
//! | Folder | Thread | Holds | Uses |
//! |---|---|---|---|
//! | [`shared`] | All | The backend, its nodes and their health | |
//! | [`worker`] | Each worker | Admission, connections and write batching | `shared` |
//! | [`supervise`] | Control | Probes, replay and discovery | Both |

pub mod shared;
pub mod supervise;
pub mod worker;
