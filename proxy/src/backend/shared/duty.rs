//! What a node is used as, and the check on each new connection that the server there is that.
//!
//! An address outlives its server, and a server its role. A node whose duty changes is replaced by a
//! new one, so none of its connections was set up for another duty.

use cacheway_protocol::resp::Value;
use cacheway_protocol::{Cause, Failure};

use super::control_connection::ControlConnection;
use super::node::Node;

#[derive(Clone, Debug, PartialEq)]
pub enum Duty {
    /// The config names the server, and so answers for what it is.
    Listed,
    SentinelMaster,
    ClusterMaster {
        id: String,
    },
    ClusterReplica {
        id: String,
        master_id: String,
    },
}

impl Duty {
    pub fn is_replica(&self) -> bool {
        matches!(self, Duty::ClusterReplica { .. })
    }
}

/// Fails if the server on a new connection to `node` isn't what the node is used as.
pub async fn set_up_for_duty(
    node: &Node,
    connection: &mut ControlConnection,
) -> Result<(), Failure> {
    let unfit = |what| Err(node.failure(Cause::Unavailable, what));
    match &node.duty {
        Duty::SentinelMaster if !is_master(connection).await? => {
            if let Some(backend) = node.context.backend.upgrade() {
                backend.give_up_master(node);
            }
            unfit("is not a master")
        }
        Duty::ClusterMaster { id } | Duty::ClusterReplica { id, .. }
            if !has_id(connection, id).await? =>
        {
            unfit("is not the cluster's node that had this address")
        }
        // Never for a master, which would go on answering reads once it is demoted.
        Duty::ClusterReplica { .. } if node.pool().replica_reads => {
            connection.command(&["READONLY"]).await.map(drop)
        }
        _ => Ok(()),
    }
}

/// `HELLO` comes first, since every user may run it, even while the server loads or runs a script.
/// A server that has neither it nor `ROLE` is taken for a master.
pub async fn is_master(connection: &mut ControlConnection) -> Result<bool, Failure> {
    let hello = Value::of(&connection.command(&["HELLO"]).await?).unwrap_or(Value::Nil);
    if let Some(role) = hello.field("role") {
        return Ok(role.text() == Some(b"master"));
    }
    let role = Value::of(&connection.command(&["ROLE"]).await?).unwrap_or(Value::Nil);
    Ok(role.items().first().is_none_or(|role| role.text() == Some(b"master")))
}

async fn has_id(connection: &mut ControlConnection, id: &str) -> Result<bool, Failure> {
    match connection.command(&["CLUSTER", "MYID"]).await.map(|reply| Value::of(&reply)) {
        Ok(Some(Value::Bulk(actual))) => Ok(actual[..] == *id.as_bytes()),
        // A user who may not ask has to take the map's word.
        Ok(_) => Ok(true),
        // `SCRIPT KILL` must get through to a server that answers nothing else.
        Err(failure) if failure.text().starts_with("BUSY ") => Ok(true),
        Err(failure) => Err(failure),
    }
}
