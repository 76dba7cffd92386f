//! The requests that routes make of their own accord, such as copies and caps.
//!
//! No client sees their replies, so one rule covers them all. **A refusal is a failure: it never
//! means that a key is present or absent, or that the work is done. And each request that is refused,
//! fails or is dropped is counted and logged**, whatever the route then does to end safely.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use cacheway_protocol::{Cause, Command, Failure, Key, Outcome, Protocol, Reply, Request, Status};

use super::{Router, Target};

/// The most servers that a line of the log names.
const MAX_SERVERS: usize = 4;

/// The most characters of a cause that are logged.
const MAX_CAUSE: usize = 500;

/// What a route's own request is for. docs/routes.md says how each ends.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Probe,
    Copy,
    Write,
    Invalidation,
    Refill,
    SideRead,
    Hedge,
    Cap,
    Lease,
    StaleCopy,
    Shadow,
    Stream,
}

impl Purpose {
    pub(super) fn name(self) -> &'static str {
        match self {
            Purpose::Probe => "probe",
            Purpose::Copy => "copy",
            Purpose::Write => "write",
            Purpose::Invalidation => "invalidation",
            Purpose::Refill => "refill",
            Purpose::SideRead => "side_read",
            Purpose::Hedge => "hedge",
            Purpose::Cap => "cap",
            Purpose::Lease => "lease",
            Purpose::StaleCopy => "stale_copy",
            Purpose::Shadow => "shadow",
            Purpose::Stream => "stream",
        }
    }
}

#[derive(Clone, Copy)]
enum Reason {
    Refused,
    Failed,
    Dropped,
    /// The usual request is refused, and another has done its work.
    Fallback,
}

impl Reason {
    const ALL: [Reason; 4] = [Reason::Refused, Reason::Failed, Reason::Dropped, Reason::Fallback];

    fn name(self) -> &'static str {
        match self {
            Reason::Refused => "refused",
            Reason::Failed => "failed",
            Reason::Dropped => "dropped",
            Reason::Fallback => "fallback",
        }
    }

    fn message(self) -> &'static str {
        match self {
            Reason::Refused => "a route's own request was refused",
            Reason::Failed => "a route's own request failed",
            Reason::Dropped => "a route's own request was dropped",
            Reason::Fallback => "a route's own request was refused, and a slower way is used",
        }
    }

    /// How long the log says no more of it. A fallback can go on for months, and does no harm.
    fn quiet_seconds(self) -> u64 {
        if matches!(self, Reason::Fallback) { 3600 } else { 60 }
    }
}

/// Counts those of a route's own requests of one kind that didn't work.
#[derive(Debug)]
pub struct OwnFailures {
    /// The named route, or the listener whose route has no name.
    pub route: String,
    pub request: &'static str,
    counts: [AtomicU64; Reason::ALL.len()],
    /// For each reason, the Unix second before which it isn't logged again.
    quiet_until: [AtomicU64; Reason::ALL.len()],
}

impl OwnFailures {
    pub(super) fn new(route: &str, purpose: Purpose) -> OwnFailures {
        OwnFailures {
            route: route.to_owned(),
            request: purpose.name(),
            counts: Default::default(),
            quiet_until: Default::default(),
        }
    }

    /// Each reason's name, with its count.
    pub fn counts(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let count = |reason: Reason| (reason.name(), self.counts[reason as usize].load(Relaxed));
        Reason::ALL.into_iter().map(count)
    }
}

/// Where a request went: to this target, and for this key, if that is known.
pub(crate) type SentTo<'a> = (Target, Option<&'a Key>);

/// One route's requests for one purpose. It is an index into the tree, so workers copy it for nothing.
#[derive(Clone, Copy)]
pub(crate) struct OwnRequests(pub(super) usize);

impl OwnRequests {
    /// Sends a request on `key`, and holds its outcome to the rule.
    pub async fn call(
        self,
        router: &Router,
        target: Target,
        key: &Key,
        request: Request,
    ) -> Outcome {
        let outcome = accepted(router.call(target, request).await, key.protocol());
        outcome.inspect_err(|failure| self.failed(router, (target, Some(key)), failure))
    }

    /// Reports the `outcome` of a copy of a client's `request`, if it is a refusal or a failure.
    pub fn check_copy(self, router: &Router, target: Target, request: &Request, outcome: &Outcome) {
        if let Err(failure) = accepted(outcome.clone(), request.protocol()) {
            let failure = if request.runs_code() { of_script(&failure) } else { failure };
            self.failed(router, (target, request.subjects().first()), &failure);
        }
    }

    /// A copy that awaits its delete has only missed, and isn't reported.
    #[cold]
    pub fn failed(self, router: &Router, to: SentTo, failure: &Failure) {
        let reason = match failure.cause {
            Cause::Stale => return,
            Cause::Error => Reason::Refused,
            Cause::Down | Cause::Timeout | Cause::Unavailable => Reason::Failed,
        };
        self.report(router, reason, to, || failure.text());
    }

    #[cold]
    pub fn dropped(self, router: &Router, to: SentTo, why: &str) {
        self.report(router, Reason::Dropped, to, || why.to_owned());
    }

    /// A fallback has worked after this `refusal`. `way` says what is done instead.
    #[cold]
    pub fn fell_back(self, router: &Router, to: SentTo, refusal: &Reply, way: &str) {
        self.report(router, Reason::Fallback, to, || format!("{way}: {}", words_of(refusal)));
    }

    /// A fallback has worked, for a refusal that has been reported before.
    pub fn fell_back_again(self, router: &Router) {
        self.count(router, Reason::Fallback);
    }

    fn count(self, router: &Router, reason: Reason) -> u64 {
        router.tree().own_failures[self.0].counts[reason as usize].fetch_add(1, Relaxed) + 1
    }

    fn report(self, router: &Router, reason: Reason, to: SentTo, cause: impl FnOnce() -> String) {
        let count = self.count(router, reason);
        let failures = &router.tree().own_failures[self.0];
        let now = router.host().unix_time().as_secs();
        let renew = |until| (until <= now).then_some(now + reason.quiet_seconds());
        if failures.quiet_until[reason as usize].fetch_update(Relaxed, Relaxed, renew).is_ok() {
            tracing::warn!(
                route = failures.route,
                request = failures.request,
                servers = servers(router, to),
                cause = without_arguments(&cause()),
                count,
                "{}",
                reason.message()
            );
        }
    }
}

/// Makes a failure of a refusal.
pub(crate) fn accepted(outcome: Outcome, protocol: Protocol) -> Outcome {
    match outcome {
        Ok(reply) if reply.status() == Status::Refused => Err(reply.into_failure(protocol)),
        outcome => outcome,
    }
}

/// Like [`accepted`], for a request that looks for a key or removes it. `None` if the key is known to
/// be absent: it awaits its delete, or no server could hold it.
pub(crate) fn found(outcome: Outcome, protocol: Protocol) -> Result<Option<Reply>, Failure> {
    match outcome {
        Ok(reply) if reply.status() == Status::Refused && !reply.leaves_old_value() => Ok(None),
        Err(failure) if failure.cause == Cause::Stale => Ok(None),
        outcome => accepted(outcome, protocol).map(Some),
    }
}

/// A script words its own errors, and may put a value in them.
pub(crate) fn of_script(failure: &Failure) -> Failure {
    Failure::new(Protocol::Redis, failure.cause, "a client's script has failed")
}

/// What a server has said, without any key or value.
pub(crate) fn words_of(refusal: &Reply) -> String {
    without_arguments(&refusal.error_text())
}

/// Redis quotes keys and values in some errors. So `text` ends at its first quotation that isn't a
/// command's name.
fn without_arguments(text: &str) -> String {
    const QUOTES: [char; 3] = ['\'', '`', '"'];
    let commands = Command::all(Protocol::Redis);
    let is_command = |name: &str| commands.iter().any(|row| row.name.eq_ignore_ascii_case(name));
    let mut kept = Vec::new();
    for word in text.split(' ') {
        let quoted = word.strip_prefix(QUOTES).map(|rest| rest.trim_end_matches(','));
        if quoted.is_some_and(|rest| !rest.strip_suffix(QUOTES).is_some_and(is_command)) {
            kept.push("...");
            break;
        }
        kept.push(word);
    }
    kept.join(" ").chars().take(MAX_CAUSE).collect()
}

fn servers(router: &Router, (target, key): SentTo) -> String {
    let tree = router.tree();
    let servers = match key {
        Some(key) => tree.places(target, &key.probe()).into_iter().map(|place| place.0).collect(),
        None => tree.servers_under(target),
    };
    let name = |&server| tree.endpoint(server).location.to_string();
    servers.iter().take(MAX_SERVERS).map(name).collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use super::without_arguments;

    #[test]
    fn a_cause_keeps_commands_and_loses_keys_and_values() {
        for (said, logged) in [
            (
                "ERR unknown command 'DUMP', with args beginning with: 'secret' 'get'",
                "ERR unknown command 'DUMP', with args beginning with: ...",
            ),
            (
                "ERR unknown command `restore`, with args beginning with: `secret`, `0`, ",
                "ERR unknown command `restore`, with args beginning with: ...",
            ),
            (
                "NOPERM User app has no permissions to access the 'secret' key",
                "NOPERM User app has no permissions to access the ...",
            ),
            (
                "the proxy's request: NOPERM can't run the 'xinfo|stream' command",
                "the proxy's request: NOPERM can't run the 'xinfo|stream' command",
            ),
        ] {
            assert_eq!(without_arguments(said), logged);
        }
    }
}
