//! `POST /forget`: dropping the backlog of a server, or of a stream's target, that is gone for good.

use hyper::StatusCode;
use serde::{Deserialize, Serialize};

use super::{Caller, JSON, Refusal, Request, Response, body, required};
use crate::journal::CannotForget;
use crate::state::{NoServer, Shared};

/// The answer.
#[derive(Serialize, Deserialize)]
pub struct Forgotten {
    pub server: String,
    /// How many deletes it was owed.
    pub dropped: usize,
    pub needed_flush: bool,
}

pub(super) async fn serve(
    request: &Request,
    shared: &Shared,
    caller: &Caller,
) -> Result<Response, Refusal> {
    let server = required(request, "server")?;
    let forgotten = if is_in_config(shared, &server) {
        Err(CannotForget::Live)
    } else {
        shared.forget(&server).await
    };
    let (summary, commit) = forgotten.map_err(|error| refusal(&error))?;
    tracing::warn!(
        caller = caller.address,
        server,
        dropped = summary.pending,
        "an operator has dropped the backlog; flush the server before it returns"
    );
    commit.on_disk().await.map_err(|error| {
        let message = format!("a restart may bring the backlog back: {error}");
        (StatusCode::INTERNAL_SERVER_ERROR, message)
    })?;
    let answer =
        Forgotten { server, dropped: summary.pending, needed_flush: summary.flush.is_some() };
    Ok(body(StatusCode::OK, JSON, serde_json::to_string(&answer).unwrap_or_default() + "\n"))
}

/// By its address or its name, and also in a pool that no route leads to.
fn is_in_config(shared: &Shared, server: &str) -> bool {
    let generation = shared.current.load();
    let mut listed = generation.config.pools.values().flat_map(|pool| pool.addresses());
    listed.any(|address| address.to_string() == server)
        || matches!(generation.find_server(server), Ok(_) | Err(NoServer::Ambiguous(_)))
}

fn refusal(error: &CannotForget) -> Refusal {
    let (status, message) = match error {
        CannotForget::Live => {
            (StatusCode::CONFLICT, "it is still in the config; remove it there first, and reload")
        }
        CannotForget::Unknown => (
            StatusCode::NOT_FOUND,
            "there is no backlog with this name; /status lists them under `journal`",
        ),
    };
    (status, message.into())
}
