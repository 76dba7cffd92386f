//! `ttl`: writes get their expiry time capped and spread. Reads and deletes pass untouched.
//!
//! A Redis write with no place for a time, such as `HSET`, is followed by a cap of its own.

mod cap;

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use cacheway_protocol::{Expiry, Outcome, Protocol, Request, Retimed};
use futures_util::future::join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::cap::Caps;
use crate::settings::forms::{span, written_as_text};
use crate::tree::{
    Branch, Builder, Description, Route, RouteNode, RouteSpec, Router, Serving, Spec, Step, Target,
    Tried, View,
};
use crate::yaml::{Path, Span};

/// Caps and spreads expiry times.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Ttl")]
pub(crate) struct Config {
    route: RouteSpec,
    /// No value lives longer than this.
    max: Option<Span>,
    /// Raises shorter times to `max` too.
    #[serde(default)]
    extend: bool,
    /// Each time is shortened at random by up to this much, and by at most half.
    jitter: Option<Jitter>,
}

#[derive(Clone, Copy, Debug)]
enum Jitter {
    Percent(f64),
    Time(Span),
}

impl FromStr for Jitter {
    type Err = String;

    fn from_str(text: &str) -> Result<Jitter, String> {
        match text.strip_suffix('%').map(|number| number.trim().parse()) {
            Some(Ok(percent @ 0.0..=50.0)) => Ok(Jitter::Percent(percent)),
            Some(_) => Err("jitter is a share from 0% to 50%, or a duration".into()),
            None => span(text)
                .map(Jitter::Time)
                .map_err(|error| format!("{error}; a share, such as `10%`, works too")),
        }
    }
}

impl fmt::Display for Jitter {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Jitter::Percent(percent) => write!(formatter, "{percent}%"),
            Jitter::Time(time) => time.fmt(formatter),
        }
    }
}

written_as_text!(Jitter, {"type": "string", "description": "A share such as `10%`, or a duration such as `30s`"});

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        match (self.max, self.jitter) {
            (Some(max), _) => builder.findings.require_time(&path.key("max"), max.0),
            (None, _) if self.extend => {
                builder.findings.error_at_key(path, "`extend` has no time to raise to", "set `max`")
            }
            (None, None) => {
                let hint = "set `max`, `jitter` or both";
                builder.findings.error_at_key(path, "`ttl` changes nothing", hint);
            }
            (None, Some(_)) => {}
        }
        let route = builder.child("", &self.route, &path.key("route"));
        let max = self.max.map(|max| max.0);
        RouteNode::route(Ttl {
            extend: self.extend,
            jitter: self.jitter,
            ..Ttl::new(route, max, builder)
        })
        .described(Description { keeps_lifetimes: !self.extend, ..Description::default() })
    }
}

/// A route that caps every expiry time at `max`.
pub(in crate::routes) fn capped(route: Target, max: Duration, builder: &mut Builder) -> RouteNode {
    RouteNode::route(Ttl::new(route, Some(max), builder))
        .described(Description { keeps_lifetimes: true, ..Description::default() })
}

struct Ttl {
    route: Target,
    max: Option<Duration>,
    extend: bool,
    jitter: Option<Jitter>,
    /// Only for Redis, and only with `max`.
    caps: Option<Caps>,
}

impl Ttl {
    fn new(route: Target, max: Option<Duration>, builder: &mut Builder) -> Ttl {
        let needs_caps = max.is_some() && builder.protocol() == Some(Protocol::Redis);
        let caps = needs_caps.then(|| Caps::new(route, builder));
        Ttl { route, max, extend: false, jitter: None, caps }
    }

    /// Without `extend`, never longer than what the client asked for, which may be a promise of its own.
    fn adjust(&self, asked: Expiry) -> Option<Duration> {
        let time = match (asked, self.max) {
            (_, Some(max)) if self.extend => max,
            (_, Some(max)) => asked.capped(max),
            (Expiry::After(time), None) => time,
            (Expiry::Never, None) => return None,
        };
        let spread = match self.jitter {
            None => Duration::ZERO,
            Some(Jitter::Percent(percent)) => time.mul_f64(percent / 100.0),
            Some(Jitter::Time(spread)) => spread.0.min(time / 2),
        };
        Some(time - spread.mul_f64(fastrand::f64())).filter(|&time| Expiry::After(time) != asked)
    }

    async fn write_then_cap(&self, router: &Router, request: Request) -> Outcome {
        let reply = router.call(self.route, request.clone()).await?;
        if request.may_have_changed(&reply)
            && let Some(caps) = &self.caps
            && let Some(max) = self.adjust(Expiry::Never)
        {
            let keys = request.subjects();
            // Every key's cap runs to its end, whatever becomes of the others.
            for capped in join_all(keys.iter().map(|key| caps.cap(router, key, max))).await {
                capped.map_err(|failure| failure.applied_if(true))?;
            }
        }
        Ok(reply)
    }
}

impl Route for Ttl {
    fn step(&self, view: View, request: &Request) -> Step {
        if !request.effect().writes() {
            return Step::To(self.route);
        }
        match request.retimed(view.unix_time(), |asked| self.adjust(asked)) {
            Retimed::Changed(changed) => Step::Changed(self.route, changed),
            Retimed::NeedsFollowUp if self.caps.is_some() => Step::Serve,
            _ => Step::To(self.route),
        }
    }

    fn serve<'a>(&'a self, router: &'a Router, request: Request, _: Tried) -> Serving<'a> {
        Box::pin(self.write_then_cap(router, request))
    }

    fn branches(&self, request: &Request) -> Vec<Branch> {
        let reason = match self.max {
            Some(max) if request.effect().writes() => format!("at most {}", Span(max)),
            _ => String::new(),
        };
        vec![Branch::new(reason, self.route)]
    }
}
