//! The admin calls that take parameters or change something.

use hyper::StatusCode;
use tokio::sync::oneshot;

use super::{Refusal, Request, parameter, required};
use crate::state::Shared;

pub(super) fn explain(request: &Request, shared: &Shared) -> Result<String, Refusal> {
    let (command, key, listener) =
        (required(request, "command")?, required(request, "key")?, parameter(request, "listener"));
    let generation = shared.current.load();
    let explained =
        generation.config.explain(&generation.tree, &command, key.as_bytes(), listener.as_deref());
    explained.map_err(|message| (StatusCode::BAD_REQUEST, message))
}

pub(super) async fn reload(shared: &Shared) -> Result<String, Refusal> {
    let (request, answer) = oneshot::channel();
    let _ = shared.reload_requests.send(request).await;
    match answer.await {
        Ok(Ok(notes)) => {
            Ok(notes.iter().fold("reloaded\n".to_owned(), |text, note| text + note + "\n"))
        }
        Ok(Err(error)) => Err((StatusCode::UNPROCESSABLE_ENTITY, error)),
        Err(_) => Err((StatusCode::SERVICE_UNAVAILABLE, "the proxy is stopping".into())),
    }
}

/// Lets a server whose backlog has overflowed back in: by flushing it, or on the operator's word.
pub(super) async fn flush(request: &Request, shared: &Shared) -> Result<String, Refusal> {
    let server = required(request, "server")?;
    let Some((_, summary)) =
        shared.journal.summaries().into_iter().find(|(name, _)| *name == server)
    else {
        return Err((
            StatusCode::NOT_FOUND,
            "there is no such server; /status lists them under `journal`".into(),
        ));
    };
    if summary.flush.is_none() {
        return Err((StatusCode::CONFLICT, "this server doesn't need a flush".into()));
    }
    let generation = shared.current.load_full();
    match generation
        .endpoints
        .iter()
        .find(|endpoint| endpoint.backend.location().to_string() == server)
    {
        _ if parameter(request, "done").as_deref() == Some("true") => {
            tracing::warn!(server, "an operator says that the server has been flushed");
            let _ = shared.journal.backlog(&server).flushed().on_disk().await;
        }
        Some(endpoint) => {
            let _turn = endpoint.backend.backlog.replay_turn().await;
            endpoint
                .backend
                .flush()
                .await
                .map_err(|failure| (StatusCode::BAD_GATEWAY, failure.text()))?;
        }
        None if server.starts_with("stream/") => return Err((
            StatusCode::CONFLICT,
            "call again with `done=true` to restart the stream, and then flush its target yourself"
                .into(),
        )),
        None => return Err((
            StatusCode::CONFLICT,
            "the server is not in the config; flush it yourself, and call again with `done=true`"
                .into(),
        )),
    }
    Ok("flushed\n".into())
}
