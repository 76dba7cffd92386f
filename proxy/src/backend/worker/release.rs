//! Closing a [spare](super::spare) connection to a server that is drained.
//!
//! | The connection | Closes |
//! |---|---|
//! | Has nothing in flight, or only watches | At once. The `EXEC` of a watch then aborts |
//! | Has requests in flight | When they are answered |
//! | Has a blocked command | When the server has ended that on `CLIENT UNBLOCK`, which proves that it took nothing |
//! | The same, and the server refuses that | After the pool's `timeout`. The command fails, and may have been applied |

use std::rc::Rc;
use std::time::Duration;

use cacheway_protocol::Reply;
use tokio::time::sleep;

use super::connection::Queue;
use super::driver::End;
use crate::backend::shared::{ControlConnection, Node, Peer};
use crate::clock;

const LOOK_EVERY: Duration = Duration::from_millis(5);

/// A command that was on its way to the server blocks only after it has been asked to end.
const ASK_EVERY: Duration = Duration::from_millis(100);

/// Completes when the connection is to close. `client_id` is the server's name for it.
pub async fn until_released(queue: Rc<Queue>, client_id: Option<i64>) -> End {
    let node = &queue.node;
    node.context.drain.until_on().await;
    let give_up_at = clock::now() + node.pool().timeout.0;
    loop {
        let mut is_waited_for = false;
        let mut is_blocked = false;
        for entry in queue.entries.borrow().iter().filter(|entry| entry.pending.is_some()) {
            is_waited_for = true;
            is_blocked |= entry.request.blocking().is_some();
        }
        if !is_waited_for {
            return End::Done;
        } else if !is_blocked {
            sleep(LOOK_EVERY).await;
        } else if clock::now() >= give_up_at {
            return End::Drained;
        } else {
            unblock(node, client_id).await;
            sleep(ASK_EVERY).await;
        }
    }
}

async fn unblock(node: &Node, client_id: Option<i64>) -> Option<Reply> {
    let client_id = client_id?.to_string();
    let destination = node.destination();
    let pool = node.pool();
    let opened =
        ControlConnection::connect(&node.context.dialer, &destination, &pool, Peer::Server);
    opened.await.ok()?.command(&["CLIENT", "UNBLOCK", &client_id, "ERROR"]).await.ok()
}

/// Whether `reply` is how a server ends a blocked command on request.
pub fn is_unblocked(reply: &Reply) -> bool {
    reply.bytes().starts_with(b"-UNBLOCKED")
}
