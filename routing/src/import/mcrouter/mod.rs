//! mcrouter's JSON.
//!
//! The text becomes a tree (`json`), the tree a graph of route handles with their names and
//! shorthand resolved (`read`, `graph`), and the graph our pools and routes (`write`).

mod graph;
mod json;
mod read;
mod unread;
mod write;

use std::net::IpAddr;

use super::Imported;
use super::draft::Draft;
use crate::yaml::{Problem, decode};

/// The settings that mcrouter takes on its command line.
pub struct McrouterFlags {
    pub ports: Vec<u16>,
    pub listen_addresses: Vec<IpAddr>,
    pub route_prefix: String,
    pub server_timeout_ms: u32,
    pub timeouts_until_tko: u32,
    pub send_invalid_route_to_default: bool,
    pub miss_on_get_errors: bool,
    pub enable_flush_cmd: bool,
}

/// Imports the bytes of an mcrouter config.
pub fn mcrouter(bytes: &[u8], flags: &McrouterFlags) -> Result<Imported, Problem> {
    let mut draft = Draft::default();
    let root = json::parse(&decode(bytes)?, &mut draft.warnings)?;
    let (graph, roots) = read::config(&root, flags, &mut draft.warnings)?;
    unread::report(&root, None, &mut draft.warnings);
    write::config(&graph, &roots, flags, &mut draft);
    draft.finish("mcrouter")
}
