//! Redis's protocol, commands and kinds of server.

mod blocking;
mod cluster;
pub mod cluster_lab;
mod cluster_masters;
mod cluster_replicas;
mod cluster_views;
mod command_table;
mod commands;
mod connection;
mod every_shard;
mod framing;
mod multi_key;
mod own_answers;
mod plain_pools;
mod pubsub;
mod sentinel;
mod sentinel_claims;
pub mod sentinel_lab;
mod transactions;
mod under_routes;

use cacheway_tests::resp;

use cacheway_tests::Protocol::Redis;

use crate::comparison::{Conversation, Delivery, WHOLE, compare};

/// Builds conversations from names and scripts. In a script, `;` ends a command and white space
/// ends a word. Keys that must share a server share a `{tag}`.
pub fn scripts(table: &[(&'static str, &str)]) -> Vec<Conversation> {
    let encode = |command: &str| resp(&command.split_whitespace().collect::<Vec<_>>());
    let conversation = |&(name, script): &(_, &str)| Conversation {
        name,
        requests: script.split(';').map(encode).collect(),
    };
    table.iter().map(conversation).collect()
}

/// Holds a script to a real server's replies, in RESP2 and in RESP3.
fn compare_in_both_versions(name: &'static str, script: &str) {
    let mut conversations = scripts(&[(name, script), (name, &format!("HELLO 3; {script}"))]);
    // The marker between turns would be queued in a transaction, and refused among subscriptions.
    let deliveries = if script.contains("MULTI") || script.contains("SUBSCRIBE") {
        &[Delivery::Pipelined]
    } else {
        WHOLE
    };
    conversations[1].name = "in RESP3";
    compare(Redis, deliveries, &conversations);
}
