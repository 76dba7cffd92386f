//! Commands that go to every server of a listener, past its routes.

use std::rc::Rc;
use std::sync::Arc;

use cacheway_protocol::{Cause, Failure, Outcome, Protocol, Reply, Request, Status, Verb, resp};
use cacheway_routing::consistency::{flush_exclusively, is_owed};
use futures_util::future::join_all;

use super::listener::ListenerSettings;
use crate::backend::shared::Node;
use crate::backend::worker::PoolMember;
use crate::clock;
use crate::state::{Missed, News};

/// One node, as one pool reaches it.
#[derive(Clone)]
pub struct NodeHandle {
    pub member: Rc<PoolMember>,
    pub node: Arc<Node>,
}

impl NodeHandle {
    pub fn call(&self, request: &Request) -> impl Future<Output = Outcome> + use<> {
        self.member.call_node(&self.node, request.clone())
    }
}

/// The masters that are known now, in a stable order.
pub fn known_masters(members: &[Rc<PoolMember>]) -> Vec<NodeHandle> {
    let mut targets = Vec::new();
    for member in members {
        for node in member.backend().topology().masters() {
            targets.push(NodeHandle { member: member.clone(), node });
        }
    }
    targets
}

/// Every master, for a command whose answer would be wrong without one of them.
pub fn all_masters(members: &[Rc<PoolMember>]) -> Result<Vec<NodeHandle>, Failure> {
    for member in members {
        member.backend().all_masters()?;
    }
    Ok(known_masters(members))
}

/// [`all_masters`], for a command that must not miss one that is new since the last look.
pub async fn confirmed_masters(members: &[Rc<PoolMember>]) -> Result<Vec<NodeHandle>, Failure> {
    for member in members {
        member.backend().confirm_masters(|node, request| member.call_node(&node, request)).await?;
    }
    all_masters(members)
}

/// Each server once, however many of its databases the pools use.
pub fn distinct(mut targets: Vec<NodeHandle>) -> Vec<NodeHandle> {
    let mut seen = std::collections::HashSet::new();
    targets.retain(|target| seen.insert(target.node.address.clone()));
    targets
}

pub fn no_server(protocol: Protocol) -> Failure {
    Failure::new(protocol, Cause::Down, "no server of this listener is up")
}

/// Every reply; or else the first failure; or else, as the inner error, the first refusal.
pub async fn all_replies(
    calls: impl Iterator<Item = impl Future<Output = Outcome>>,
) -> Result<Result<Vec<Reply>, Reply>, Failure> {
    let replies: Vec<Reply> = join_all(calls).await.into_iter().collect::<Result<_, _>>()?;
    match replies.iter().find(|reply| reply.status() == Status::Refused) {
        Some(refusal) => Ok(Err(refusal.clone())),
        None => Ok(Ok(replies)),
    }
}

/// `flush_all`, `FLUSHALL` or `FLUSHDB`. The reply waits for every server whose values can be served.
pub fn flush(settings: Rc<ListenerSettings>, request: Request) -> impl Future<Output = Outcome> {
    // Keys don't move until it has ended, since it knows only this generation's servers.
    let counted = settings.work.task();
    async move {
        let outcome = flush_if_allowed(&settings, request).await;
        drop(counted);
        outcome
    }
}

async fn flush_if_allowed(settings: &ListenerSettings, request: Request) -> Outcome {
    let protocol = request.protocol();
    if !settings.listener.config.allow_flush {
        let error = if protocol == Protocol::Redis { "ERR" } else { "CLIENT_ERROR" };
        let name = request.command().name;
        let text = format!("{error} {name} not allowed: set allow_flush on the listener");
        return Ok(Reply::refused(protocol, text));
    }
    tracing::warn!(listener = settings.listener.name, "a client flushes every server");
    flush_exclusively(&settings.router, protocol, flush_servers(settings, &request)).await
}

async fn flush_servers(settings: &ListenerSettings, request: &Request) -> Outcome {
    let flush_one = |target: &NodeHandle| flush_server(target, request);
    let confirming = &settings.must_confirm_flush;
    for target in known_masters(&settings.shadows) {
        if !confirming.iter().any(|member| Rc::ptr_eq(member, &target.member)) {
            drop(flush_one(&target));
        }
    }
    outdate_other_owners(settings, request).await?;
    let began = clock::now();
    let replies = all_replies(confirmed_masters(confirming).await?.iter().map(flush_one)).await?;
    if replies.is_ok() && settings.listener.has_doubts && request.flushes_all_now() {
        for member in confirming.iter().filter(|member| member.pool.database.is_none()) {
            drop(
                settings
                    .handoffs
                    .tell(News::Emptied(member.backend().location().to_string(), began)),
            );
        }
    }
    match replies {
        Ok(_) if request.protocol() == Protocol::Redis => Ok(Reply::done("+OK\r\n")),
        Ok(_) => Ok(Reply::done("OK\r\n")),
        Err(refusal) => Ok(refusal),
    }
}

async fn outdate_other_owners(
    settings: &ListenerSettings,
    request: &Request,
) -> Result<(), Failure> {
    let mut commits = Vec::new();
    for owner in &settings.listener.other_owners {
        let backend = &owner.backend;
        let is_flushed =
            |member: &Rc<PoolMember>| member.backend().standing.shares_keys_with(&backend.standing);
        if !settings.must_confirm_flush.iter().any(is_flushed) {
            let is_whole =
                request.verb() != Some(Verb::FlushDb) && backend.pool().database.is_none();
            commits.push(
                settings
                    .handoffs
                    .outdate(owner, if is_whole { Missed::Everything } else { Missed::SomeKeys }),
            );
        }
    }
    for commit in commits {
        // A client that sent `noreply` can't be told, so the flush goes on.
        if let Err(error) = commit.on_disk().await
            && !request.is_silent()
        {
            let text = format!(
                "a former owner would miss the flush, and the journal can't be written: {error}"
            );
            return Err(Failure::new(request.protocol(), Cause::Error, &text).applied_if(true));
        }
    }
    Ok(())
}

/// Sends the flush at once. The future journals what it leaves undone.
fn flush_server(target: &NodeHandle, request: &Request) -> impl Future<Output = Outcome> + use<> {
    let member = target.member.clone();
    let protocol = request.protocol();
    // The server's other databases aren't this pool's to empty.
    let request = match member.pool.database {
        Some(_) => {
            resp::command(&[&[&b"FLUSHDB"[..]], &request.args()[1..]].concat(), request.dialect())
        }
        None => request.clone(),
    };
    // The held keys are listed first, since a late write can land just after the flush and end its hold.
    let mut held = member.backend().backlog.held_keys(protocol);
    if request.verb() == Some(Verb::FlushDb) {
        let database = member.pool.database.unwrap_or(request.dialect().database);
        held.retain(|key| key.database() == database);
    }
    let call = target.call(&request);
    async move {
        let outcome = call.await;
        let backlog = &member.backend().backlog;
        match &outcome {
            _ if !member.pool.journal => {}
            _ if is_owed(&request, &outcome) => drop(backlog.owe_flush().on_disk().await),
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
