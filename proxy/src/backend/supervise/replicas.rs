//! Which of a Cluster's replicas are in step with their masters, for `replica_reads`.
//!
//! A replica answers reads from whatever it has, and the cluster's map doesn't say what that is. So
//! each replica is compared with where its master stood a moment before. The first row that fits decides.
//!
//! | The replica | Gets reads |
//! |---|---|
//! | Hasn't been asked yet, doesn't answer, or has closed the connection | No |
//! | Refuses `INFO`, or its master does | Yes, unchecked |
//! | Has another history than its master's, or hasn't reached the master's offset | No |
//! | Has no link to a master that answers | No |
//! | Any other | Yes, even while the master is out, since that takes no writes from this proxy |

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::resp::Value;
use cacheway_protocol::{Dialect, Failure, Status};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::backend::shared::{Backend, ControlConnection, Node};

/// How long a replica has to reach its master's offset, and so how often it is checked.
const ALLOWED_LAG: Duration = Duration::from_millis(500);

/// A user's rights seldom change, and the server logs each refusal.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(60);

/// What a server says in `INFO replication`.
enum Report {
    Refused,
    At(Position),
}

#[derive(Default)]
struct Position {
    /// The replication id. Offsets compare only within one.
    history: String,
    offset: u64,
    has_link: bool,
}

pub async fn watch_replicas(backend: &Arc<Backend>) {
    if !backend.pool().replica_reads {
        return;
    }
    let mut watches: Vec<(Arc<Node>, AbortOnDropHandle<()>)> = Vec::new();
    loop {
        let changed = pin!(backend.context.health_changed.notified());
        let mut replicas = backend.topology().nodes();
        replicas.retain(|node| node.duty.is_replica());
        watches.retain(|(node, _)| replicas.contains(node));
        for replica in replicas {
            if watches.iter().all(|(node, _)| *node != replica) {
                let task = tokio::task::spawn_local(watch(backend.clone(), replica.clone()));
                watches.push((replica, AbortOnDropHandle::new(task)));
            }
        }
        changed.await;
    }
}

async fn watch(backend: Arc<Backend>, replica: Arc<Node>) {
    loop {
        compare_until_lost(&backend, &replica).await;
        record(&backend, &replica, Standing::Behind);
        sleep(ALLOWED_LAG).await;
    }
}

async fn compare_until_lost(backend: &Backend, replica: &Arc<Node>) -> Option<()> {
    let mut connection = ControlConnection::open(replica, Dialect::default()).await.ok()?;
    let mut to_master = None;
    // Where the master stood when it last answered.
    let mut goal = None;
    let mut pause = Duration::ZERO;
    loop {
        let pause_and_ask_master = async {
            sleep(pause).await;
            ask_master(backend, replica, &mut to_master).await
        };
        let master = tokio::select! {
            biased;
            // A replica that restarts comes back with other data, so its reads stop at the close.
            _ = connection.fill() => return None,
            report = pause_and_ask_master => report,
        };
        let standing = match (ask(&mut connection).await.ok()?, goal.as_ref().or(master.as_ref())) {
            (Report::Refused, _) | (_, Some(Report::Refused)) => Standing::Unchecked,
            (Report::At(own), Some(Report::At(goal)))
                if own.history == goal.history
                    && own.offset >= goal.offset
                    && (own.has_link || master.is_none()) =>
            {
                Standing::InStep
            }
            _ => Standing::Behind,
        };
        goal = master.or(goal);
        pause = if standing == Standing::Unchecked { PAUSE_AFTER_REFUSAL } else { ALLOWED_LAG };
        record(backend, replica, standing);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    InStep,
    Behind,
    Unchecked,
}

fn record(backend: &Backend, replica: &Arc<Node>, standing: Standing) {
    backend.change_slot_map(|map| {
        let changed = map.with_readable(replica, standing != Standing::Behind)?;
        let server = replica.address.to_string();
        match standing {
            Standing::InStep => tracing::info!(server, "the replica is in step, and gets reads"),
            Standing::Behind => {
                tracing::warn!(server, "the replica is out of step, and gets no reads")
            }
            Standing::Unchecked => tracing::warn!(
                server,
                "the replica gets reads however far behind it is; allow the pool's user INFO"
            ),
        }
        Some(changed)
    });
}

/// `kept` is the connection of the last call, if that worked.
async fn ask_master(
    backend: &Backend,
    replica: &Node,
    kept: &mut Option<(Arc<Node>, ControlConnection)>,
) -> Option<Report> {
    let master = backend.slot_map().master_of(replica)?.clone();
    let mut connection = match kept.take() {
        Some((node, connection)) if node == master => connection,
        _ => ControlConnection::open(&master, Dialect::default()).await.ok()?,
    };
    let report = ask(&mut connection).await.ok()?;
    *kept = Some((master, connection));
    Some(report)
}

async fn ask(connection: &mut ControlConnection) -> Result<Report, Failure> {
    let reply = connection.command(&["INFO", "replication"]).await?;
    if reply.status() == Status::Refused {
        return Ok(Report::Refused);
    }
    let value = Value::of(&reply).unwrap_or(Value::Nil);
    let mut position = Position::default();
    for line in String::from_utf8_lossy(value.text().unwrap_or_default()).lines() {
        match line.split_once(':') {
            Some(("master_replid", id)) => position.history = id.to_owned(),
            Some(("master_repl_offset", offset)) => position.offset = offset.parse().unwrap_or(0),
            Some(("master_link_status", status)) => position.has_link = status == "up",
            _ => {}
        }
    }
    Ok(Report::At(position))
}
