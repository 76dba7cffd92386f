//! The types of route handle.

use std::collections::BTreeSet;

use super::super::graph::{Copies, Handle, Id, Read, Wait};
use super::super::json::Json;
use super::{Argument, Reader, exactly_one};
use crate::import::{Fallible, refuse};
use crate::yaml::{Position, did_you_mean, quoted};

/// memcached takes a larger expiry time for a date.
const MAX_SECONDS: u32 = 30 * 24 * 60 * 60;
const DEFAULT_FAILOVER_SECONDS: u32 = 60;

const TO_ALL: [(&str, Wait); 5] = [
    ("AllSyncRoute", Wait::All),
    ("AllMajorityRoute", Wait::Majority),
    ("AllFastestRoute", Wait::Fastest),
    ("AllInitialRoute", Wait::Initial),
    ("AllAsyncRoute", Wait::Nobody),
];

/// For suggestions, together with [`TO_ALL`].
const OTHER_TYPES: &str = "Pool PoolRoute HashRoute OperationSelectorRoute FailoverRoute \
    FailoverWithExptimeRoute MissFailoverRoute LatestRoute RandomRoute WarmUpRoute L1L2CacheRoute \
    ModifyKeyRoute ModifyExptimeRoute NullRoute ErrorRoute PrefixSelectorRoute";

/// Types that can't be imported, with what to do instead.
const ALTERNATIVES: &[(&str, &str)] = &[
    ("PrefixSelectorRoute", "mcrouter takes it only as the whole of a `route`"),
    ("MigrateRoute", "use a `WarmUpRoute` from the old pool to the new one"),
    ("StagingRoute", "use a `WarmUpRoute`, or a `PoolRoute` with `shadows`"),
    ("HostIdRoute", "import each host's config with the one child that it uses"),
    ("LoadBalancerRoute", "use a `LatestRoute`, which becomes `replicate`"),
    ("LoggingRoute", "put its `target` in its place; metrics count each named route"),
    ("RateLimitRoute", "put its `target` in its place, and add a `rate_limit` route afterwards"),
    ("KeySplitRoute", "put its `destination` in its place; `replicate` spreads a key's reads"),
    ("ShadowRoute", "use a `PoolRoute` with `shadows`"),
    ("L1L2SizeSplitRoute", "values aren't routed by size: use one pool, with a larger `-I`"),
    ("BigValueRoute", "values aren't split: raise memcached's item size with `-I`"),
];

impl<'a> Reader<'a> {
    pub(super) fn typed(
        &mut self,
        kind: &'a str,
        argument: Argument<'a>,
        at: Position,
    ) -> Fallible<Vec<Id>> {
        let object = || match argument {
            Argument::Object(json) => Ok(json),
            _ => refuse(at, format!("`{kind}` has no short form"), "write it as an object"),
        };
        let id = match (kind, argument) {
            ("Pool", _) => return self.listed_servers(argument, at),
            ("PoolRoute", _) => self.pool_route(argument, at)?,
            ("HashRoute", _) => self.hash_route(argument, at)?,
            ("OperationSelectorRoute", Argument::Short(text)) => {
                exactly_one(&self.reference(text, at)?, at)?
            }
            ("OperationSelectorRoute", _) => self.operation_selector(object()?)?,
            ("LatestRoute" | "RandomRoute", _) => {
                let children = self.children(argument, at)?;
                self.any_of(children, at)?
            }
            ("FailoverRoute", _) => {
                let children = self.children(argument, at)?;
                let when = self.when(object().ok())?;
                self.group(children, at, |children| Handle::Failover { children, when })?
            }
            ("MissFailoverRoute", _) => {
                let children = self.children(argument, at)?;
                self.group(children, at, Handle::MissFailover)?
            }
            ("FailoverWithExptimeRoute", _) => self.failover_with_exptime(object()?)?,
            ("WarmUpRoute", _) => self.warm_up(object()?, ["cold", "warm", "exptime"])?,
            ("L1L2CacheRoute", _) => self.warm_up(object()?, ["l1", "l2", "upgradingL1Exptime"])?,
            ("ModifyKeyRoute", _) => self.modify_key(object()?)?,
            ("ModifyExptimeRoute", _) => self.modify_exptime(object()?)?,
            ("NullRoute" | "DevNullRoute", _) => self.add(Handle::Null, at)?,
            ("ErrorRoute", _) => self.add(Handle::Error(error_message(argument)?), at)?,
            _ => match TO_ALL.iter().find(|(name, _)| *name == kind) {
                Some(&(_, wait)) => self.all_of(argument, wait, at)?,
                None => return self.unknown(kind, at),
            },
        };
        Ok(vec![id])
    }

    pub(super) fn children(&mut self, argument: Argument<'a>, at: Position) -> Fallible<Vec<Id>> {
        match argument {
            Argument::None => Ok(Vec::new()),
            Argument::Short(text) => self.reference(text, at),
            Argument::Object(json) => {
                json.get("children").map_or(Ok(Vec::new()), |it| self.list(it))
            }
        }
    }

    pub(super) fn any_of(&mut self, children: Vec<Id>, at: Position) -> Fallible<Id> {
        let copies = |children| Copies { children, wait: None, read: Some(Read::Any) };
        self.group(children, at, |children| Handle::Copies(copies(children)))
    }

    fn all_of(&mut self, argument: Argument<'a>, wait: Wait, at: Position) -> Fallible<Id> {
        let children = self.children(argument, at)?;
        let copies = |children| Handle::Copies(Copies { children, wait: Some(wait), read: None });
        match wait {
            // Even a single child isn't waited for.
            Wait::Nobody if !children.is_empty() => self.add(copies(children), at),
            _ => self.group(children, at, copies),
        }
    }

    fn failover_with_exptime(&mut self, json: &'a Json) -> Fallible<Id> {
        let normal = self.one(json.require("normal")?)?;
        let spares = json.optional("failover", |it| self.list(it))?.unwrap_or_default();
        let seconds =
            json.optional("failover_exptime", seconds)?.unwrap_or(DEFAULT_FAILOVER_SECONDS);
        let when = self.when(Some(json))?;
        let failover = |children| Handle::Failover { children, when: when.clone() };
        if seconds == 0 || spares.is_empty() {
            return self.group([vec![normal], spares].concat(), json.at, failover);
        }
        let spare = self.group(spares, json.at, failover)?;
        self.add(Handle::Gutter { normal, spare, seconds, when }, json.at)
    }

    /// Our names for a route's `failover_errors`, if it lists any.
    fn when(&mut self, route: Option<&Json>) -> Fallible<Option<Vec<&'static str>>> {
        let Some(errors) = route.and_then(|route| route.get("failover_errors")) else {
            return Ok(None);
        };
        let lists = match errors.as_object() {
            Some(_) => ["gets", "updates", "deletes"].map(|class| errors.get(class)).to_vec(),
            None => vec![Some(errors)],
        };
        let mut causes = BTreeSet::new();
        for list in lists {
            match list {
                Some(list) => {
                    causes.extend(list.items()?.map(cause).collect::<Fallible<Vec<_>>>()?)
                }
                None => causes.extend(["down", "timeout", "error"]),
            }
        }
        let when = Vec::from_iter(causes);
        let message = format!(
            "these errors become `when: [{}]`, which is coarser and applies to every command",
            when.join(", ")
        );
        let hint = "put a `by_command` route above it to tell them apart";
        self.warnings.add(errors.at, message, hint);
        Ok(Some(when))
    }

    fn warm_up(&mut self, json: &'a Json, [cold, warm, time]: [&'static str; 3]) -> Fallible<Id> {
        let cold = self.one(json.require(cold)?)?;
        let warm = self.one(json.require(warm)?)?;
        let seconds = json.optional(time, seconds)?.unwrap_or(0);
        self.add(Handle::WarmUp { cold, warm, seconds }, json.at)
    }

    fn unknown<T>(&self, kind: &str, at: Position) -> Fallible<T> {
        if let Some((_, advice)) = ALTERNATIVES.iter().find(|(name, _)| *name == kind) {
            return refuse(at, format!("`{kind}` can't be imported here"), *advice);
        }
        let mut names: Vec<&str> = self.handle_definitions.keys().copied().collect();
        names.sort_unstable();
        names.extend(OTHER_TYPES.split(' ').chain(TO_ALL.map(|(name, _)| name)));
        let hint = match did_you_mean(kind, names) {
            _ if self.pool_definitions.contains_key(kind) => format!("write `PoolRoute|{kind}`"),
            Some(hint) => hint,
            None => "docs/migrating.md lists the types that can be imported".to_owned(),
        };
        refuse(at, format!("{} is neither a named handle nor a known type", quoted(kind)), hint)
    }
}

pub(super) fn seconds(json: &Json) -> Fallible<u32> {
    let hint = "Cacheway's routes take lengths of time, not dates or times that have passed";
    json.whole(0..=MAX_SECONDS).map_err(|problem| problem.with_hint(hint))
}

fn cause(error: &Json) -> Fallible<&'static str> {
    match error.text()? {
        "tko" | "connect_error" | "connect_timeout" | "shutdown" => Ok("down"),
        "timeout" => Ok("timeout"),
        "remote_error" | "local_error" | "busy" | "try_again" | "res_try_again" => Ok("error"),
        _ => error.expected("a failure, such as `tko`, `timeout` or `remote_error`"),
    }
}

fn error_message(argument: Argument) -> Fallible<String> {
    let message = match argument {
        Argument::None => None,
        Argument::Short(text) => Some(text),
        Argument::Object(json) => json.optional("response", Json::text)?,
    };
    Ok(message.filter(|text| !text.trim().is_empty()).unwrap_or("refused by the config").to_owned())
}
