//! Commands that go to every server of a listener, past its routes.

use std::rc::Rc;
use std::sync::Arc;

use cacheway_protocol::{Cause, Failure, Outcome, Protocol, Reply, Request, Status, resp};
use futures_util::future::join_all;

use super::frontend::Binding;
use crate::server::{Node, Upstream};

/// One node, as one pool reaches it.
#[derive(Clone)]
pub struct Stop {
    pub upstream: Rc<Upstream>,
    pub node: Arc<Node>,
}

impl Stop {
    pub fn call(&self, request: &Request) -> impl Future<Output = Outcome> + use<> {
        self.upstream.call_node(&self.node, request.clone())
    }
}

/// The masters that are known now, in a stable order.
pub fn known_masters(upstreams: &[Rc<Upstream>]) -> Vec<Stop> {
    let stops = |upstream: &Rc<Upstream>| {
        let masters = upstream.shard().topology().masters();
        masters
            .into_iter()
            .map(|node| Stop { upstream: upstream.clone(), node })
            .collect::<Vec<_>>()
    };
    upstreams.iter().flat_map(stops).collect()
}

/// Every master, for a command whose answer would be wrong without one of them.
pub fn all_masters(binding: &Binding) -> Result<Vec<Stop>, Failure> {
    match binding
        .serving
        .iter()
        .map(|upstream| upstream.shard())
        .find(|shard| !shard.topology().is_complete())
    {
        Some(shard) => Err(shard.failure(Cause::Down, "is not fully discovered")),
        None => Ok(known_masters(&binding.serving)),
    }
}

/// Each server once, however many of its databases the pools use.
pub fn distinct(mut stops: Vec<Stop>) -> Vec<Stop> {
    let mut seen = std::collections::HashSet::new();
    stops.retain(|stop| seen.insert(stop.node.address.clone()));
    stops
}

pub fn no_server(protocol: Protocol) -> Failure {
    Failure::new(protocol, Cause::Down, "no server of this listener is up")
}

/// Every reply; or else the first failure; or else, as the inner error, the first refusal.
pub async fn gather(
    calls: impl Iterator<Item = impl Future<Output = Outcome>>,
) -> Result<Result<Vec<Reply>, Reply>, Failure> {
    let replies: Vec<Reply> = join_all(calls).await.into_iter().collect::<Result<_, _>>()?;
    Ok(replies
        .iter()
        .find(|reply| reply.status() == Status::Refused)
        .cloned()
        .map_or(Ok(replies), Err))
}

/// `flush_all`, `FLUSHALL` or `FLUSHDB`.
pub async fn flush(binding: Rc<Binding>, request: Request) -> Outcome {
    let protocol = request.protocol();
    let done = Reply::done(if protocol == Protocol::Redis { "+OK\r\n" } else { "OK\r\n" });
    if !binding.listener.settings.allow_flush {
        let code = if protocol == Protocol::Redis { "ERR" } else { "CLIENT_ERROR" };
        return Ok(Reply::refused(
            protocol,
            format!(
                "{code} {} not allowed: set allow_flush on the listener",
                request.command().name
            ),
        ));
    }
    tracing::warn!(listener = binding.listener.name, "a client flushes every server");
    let flush_one = |stop: &Stop| flush_server(stop, &request);
    known_masters(&binding.shadows).iter().for_each(|stop| drop(flush_one(stop)));
    Ok(gather(all_masters(&binding)?.iter().map(flush_one))
        .await?
        .map_or_else(|refusal| refusal, |_| done))
}

/// Sends the flush at once. The future journals what it leaves undone.
fn flush_server(stop: &Stop, request: &Request) -> impl Future<Output = Outcome> + use<> {
    let (upstream, protocol) = (stop.upstream.clone(), request.protocol());
    // The server's other databases aren't this pool's to empty.
    let request = match upstream.pool.database {
        Some(_) => {
            resp::command(&[&[&b"FLUSHDB"[..]], &request.args()[1..]].concat(), request.dialect())
        }
        None => request.clone(),
    };
    // Taken first, since a late write can land just after the flush and so end its hold.
    let mut held = upstream.shard().backlog.held_keys(protocol);
    if request.command().name == "flushdb" {
        let database = upstream.pool.database.unwrap_or(request.dialect().database);
        held.retain(|key| key.database() == database);
    }
    let call = stop.call(&request);
    async move {
        let (outcome, backlog) = (call.await, &upstream.shard().backlog);
        match &outcome {
            _ if !upstream.pool.journal => {}
            Err(_) if request.is_silent() => drop(backlog.owe_flush().on_disk().await),
            Ok(reply) if reply.status() != Status::Refused && !held.is_empty() => {
                backlog.add(&held.into_iter().collect()).on_disk().await.map_err(|error| {
                    let text = format!(
                        "a late write may outlast the flush, and the journal can't be written: {error}"
                    );
                    Failure::new(protocol, Cause::Error, &text).applied_if(true)
                })?
            }
            _ => {}
        }
        outcome
    }
}
