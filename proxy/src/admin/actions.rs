//! The admin calls that take parameters or change something.

use hyper::StatusCode;
use tokio::sync::oneshot;

use super::{Refusal, Request, parameter, required};
use crate::clock;
use crate::state::{News, Shared};

pub(super) fn explain(request: &Request, shared: &Shared) -> Result<String, Refusal> {
    let command = required(request, "command")?;
    let key = required(request, "key")?;
    let listener = parameter(request, "listener");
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

/// Clears a server whose backlog has lost deletes, or that is suspect: by flushing it, or on the operator's word.
pub(super) async fn flush(request: &Request, shared: &Shared) -> Result<String, Refusal> {
    let server = required(request, "server")?;
    let conflict = |message: &str| Err((StatusCode::CONFLICT, message.to_owned()));
    let summaries = shared.journal.summaries();
    let Some((_, summary)) = summaries.into_iter().find(|(name, _)| *name == server) else {
        let message = "there is no such server; /status lists them under `journal`";
        return Err((StatusCode::NOT_FOUND, message.into()));
    };
    let generation = shared.current.load_full();
    let is_doubtful = generation.history.doubtful_servers().contains_key(server.as_str());
    let is_suspect = generation.history.suspects().any(|(suspect, _)| suspect == server);
    let is_done = parameter(request, "done").as_deref() == Some("true");
    let was_restored = super::restored::flush(request, shared, &server).await?;
    // The word that nothing restored is old says nothing of the values that a former owner has.
    let ends_doubt = is_doubtful && is_done && !was_restored;
    if !(summary.has_lost_deletes() || is_suspect || ends_doubt) {
        let needless = "this server doesn't need a flush";
        return if was_restored { Ok("flushed\n".into()) } else { conflict(needless) };
    }
    let began = clock::now();
    let mut backends = generation.distinct_endpoints().map(|(_, state)| &state.backend);
    if is_done {
        tracing::warn!(server, "an operator says that the server has been flushed");
        let backlog = shared.journal.backlog(&server);
        let _ = backlog.finish_flush(backlog.begin_flush()).on_disk().await;
    } else if let Some(backend) = backends.find(|backend| backend.location().to_string() == server)
    {
        if backend.context.drain.is_on() {
            return conflict(
                "the server is drained; undrain it first, or flush it yourself and call again with `done=true`",
            );
        }
        let _turn = backend.backlog.replay_turn().await;
        if !summary.has_lost_deletes() {
            backend.backlog.owe_flush();
        }
        backend.flush().await.map_err(|failure| (StatusCode::BAD_GATEWAY, failure.text()))?;
    } else if server.starts_with("stream/") {
        return conflict(
            "call again with `done=true` to restart the stream, and then flush its target yourself",
        );
    } else {
        return conflict(
            "the server is not in the config; flush it yourself, and call again with `done=true`",
        );
    }
    shared.handoffs.tell(News::Emptied(server, began)).await;
    Ok("flushed\n".into())
}
