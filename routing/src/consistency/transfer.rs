//! Moving a value from one place to another.
//!
//! A Redis key moves as a dump. If the source refuses `DUMP`, or the destination `RESTORE`, it is read
//! again and stored by type. For a while after that, those servers' keys go by type at once.

use std::time::Duration;

use cacheway_protocol::resp::Contents;
use cacheway_protocol::{Cause, Expiry, Failure, Key, Protocol, Reply, Restore, Snapshot, Status};
use futures_util::future::try_join_all;

use crate::tree::{Builder, Feature, OwnRequests, Purpose, Refusals, Router, Target, words_of};

const BY_TYPE: &str = "keys are copied by type";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Copied {
    /// The source doesn't have the key.
    Nothing,
    Stored,
    /// The destination has kept what it had. The source's value has this expiry time.
    Kept(Expiry),
}

/// A key's value and remaining time.
pub(super) enum State {
    Snapshot(Snapshot),
    ByType(Contents),
}

impl State {
    pub fn size(&self) -> usize {
        match self {
            State::Snapshot(snapshot) => snapshot.size(),
            State::ByType(contents) => contents.size(),
        }
    }
}

/// One key's way from one place to another.
#[derive(Clone, Copy)]
pub(crate) struct Move<'a> {
    pub key: &'a Key,
    pub from: Target,
    pub to: Target,
    pub mode: Restore,
    /// The longest that the copy may live, if that is less than the key has left.
    pub max_ttl: Option<Duration>,
}

impl<'a> Move<'a> {
    pub fn new(key: &'a Key, from: Target, to: Target, mode: Restore) -> Move<'a> {
        Move { key, from, to, mode, max_ttl: None }
    }

    fn limit(&self, expiry: &mut Expiry) {
        if let Some(max_ttl) = self.max_ttl {
            *expiry = Expiry::After(expiry.capped(max_ttl));
        }
    }
}

/// How one route copies values. Every copy that fails is reported here.
#[derive(Clone, Copy)]
pub(crate) struct Transfer {
    pub requests: OwnRequests,
    pub(super) refusals: Refusals,
}

impl Transfer {
    pub fn new(builder: &mut Builder, purpose: Purpose) -> Transfer {
        Transfer { requests: builder.own_requests(purpose), refusals: Refusals::new(builder) }
    }

    /// Takes the key's lock, unless `router` holds that already, so a write that holds the lock is
    /// either copied or comes later.
    pub async fn copy(self, router: &Router, way: Move<'_>) -> Result<Copied, Failure> {
        let locked = router.lock(std::slice::from_ref(way.key)).await;
        let locked = self.reported(router, way.to, way.key, locked)?;
        let Some(mut state) = self.read(&locked, way.key, way.from, [way.to]).await? else {
            return Ok(Copied::Nothing);
        };
        way.limit(match &mut state {
            State::Snapshot(snapshot) => &mut snapshot.expiry,
            State::ByType(contents) => &mut contents.expiry,
        });
        self.store(&locked, way, &state).await
    }

    /// The key's state at `from`, in a form for `destinations`. A copy that awaits its delete has none.
    pub(super) async fn read(
        self,
        router: &Router,
        key: &Key,
        from: Target,
        destinations: impl IntoIterator<Item = Target>,
    ) -> Result<Option<State>, Failure> {
        let restores = destinations.into_iter().map(|to| Feature::Restore { from, to });
        let mut features = restores.chain([Feature::Dump(from)]);
        if self.refusals.has_any(router) && features.any(|it| self.refusals.has(router, it, key)) {
            match read_by_type(router, key, from).await {
                Ok(contents) => {
                    self.requests.fell_back_again(router);
                    return Ok(contents.map(State::ByType));
                }
                // The servers may yet take the dump of this key.
                Err(failure) if failure.cause == Cause::Error => {}
                Err(failure) => return self.reported(router, from, key, Err(failure)),
            }
        }
        let calls = key.snapshot().into_iter().map(|request| router.call(from, request));
        let state = match try_join_all(calls).await {
            Ok(replies) => match replies.iter().find(|reply| reply.leaves_old_value()) {
                Some(refusal) => self.read_without_dump(router, key, from, refusal).await,
                None => Ok(Snapshot::from_replies(&replies).map(State::Snapshot)),
            },
            Err(failure) if failure.cause == Cause::Stale => Ok(None),
            Err(failure) => Err(failure),
        };
        self.reported(router, from, key, state)
    }

    /// Stores a `state` that was read under the lock which `router` still holds.
    pub(super) async fn store(
        self,
        router: &Router,
        way: Move<'_>,
        state: &State,
    ) -> Result<Copied, Failure> {
        let copied = match state {
            State::Snapshot(snapshot) => self.restore(router, way, snapshot).await,
            State::ByType(contents) => store_by_type(router, way, contents).await,
        };
        self.reported(router, way.to, way.key, copied)
    }

    async fn read_without_dump(
        self,
        router: &Router,
        key: &Key,
        from: Target,
        refusal: &Reply,
    ) -> Result<Option<State>, Failure> {
        if key.protocol() == Protocol::Memcached {
            return Err(refusal.clone().into_failure(Protocol::Memcached));
        }
        let contents = read_by_type(router, key, from).await.map_err(|it| after(refusal, it))?;
        self.refusals.note(router, Feature::Dump(from), key);
        self.requests.fell_back(router, (from, Some(key)), refusal, BY_TYPE);
        Ok(contents.map(State::ByType))
    }

    async fn restore(
        self,
        router: &Router,
        way: Move<'_>,
        snapshot: &Snapshot,
    ) -> Result<Copied, Failure> {
        let Move { key, from, to, mode, .. } = way;
        let reply = router.call(to, key.restore(snapshot, mode, router.host().unix_time())).await?;
        let kept = Ok(Copied::Kept(snapshot.expiry));
        match reply.status() {
            Status::Done => return Ok(Copied::Stored),
            // As from `discard`: nothing is stored there, so nothing there is out of date.
            Status::Miss => return kept,
            _ if reply.found_key_taken() && mode == Restore::IfAbsent => return kept,
            _ if key.protocol() == Protocol::Redis => {}
            _ => return Err(reply.into_failure(key.protocol())),
        }
        let contents = read_by_type(router, key, from).await.map_err(|it| after(&reply, it))?;
        let Some(mut contents) = contents else { return Ok(Copied::Nothing) };
        way.limit(&mut contents.expiry);
        let copied = store_by_type(router, way, &contents).await.map_err(|it| after(&reply, it))?;
        self.refusals.note(router, Feature::Restore { from, to }, key);
        self.requests.fell_back(router, (to, Some(key)), &reply, BY_TYPE);
        Ok(copied)
    }

    /// A copy only prepares for a client's request, so its failure is that of one which hasn't applied.
    fn reported<T>(
        self,
        router: &Router,
        target: Target,
        key: &Key,
        result: Result<T, Failure>,
    ) -> Result<T, Failure> {
        result.map_err(|failure| {
            self.requests.failed(router, (target, Some(key)), &failure);
            failure.unapplied()
        })
    }
}

/// Its work is boxed, as is that of [`store_by_type`], so that a copy by dump needs no room for it.
async fn read_by_type(
    router: &Router,
    key: &Key,
    from: Target,
) -> Result<Option<Contents>, Failure> {
    match Box::pin(Contents::read(key, |request| router.call(from, request))).await {
        Err(failure) if failure.cause == Cause::Stale => Ok(None),
        contents => contents,
    }
}

async fn store_by_type(
    router: &Router,
    way: Move<'_>,
    contents: &Contents,
) -> Result<Copied, Failure> {
    let call = |request| router.call(way.to, request);
    let is_stored = Box::pin(contents.store(way.key, way.mode, call)).await?;
    Ok(if is_stored { Copied::Stored } else { Copied::Kept(contents.expiry) })
}

/// The failure of a copy by type, with the `refusal` that led to it.
fn after(refusal: &Reply, failure: Failure) -> Failure {
    if failure.cause != Cause::Error {
        return failure;
    }
    let text = format!(
        "the key can't be copied as a dump ({}), or by type: {}",
        words_of(refusal),
        failure.text().trim_start_matches("ERR ")
    );
    Failure::new(Protocol::Redis, Cause::Error, &text)
}
