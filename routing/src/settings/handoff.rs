//! What a pool does about the keys that a change of its servers has moved.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Findings;
use super::forms::{span, written_as_text};
use crate::yaml::{Path, Span};

/// A config waits for this long at most.
pub(crate) const MAX_SETTLE: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Handoff {
    /// How long a write also invalidates its key's former owners, unless they are found clean sooner.
    #[serde(rename = "for")]
    pub lasts: Span,
    /// How long a change that moves keys waits, so that other proxies can learn of it too.
    pub settle: Settle,
    /// Read a moved key from its former owner on a miss, and copy it.
    pub warm: bool,
    /// List the former owners' keys, and move or remove those that belong elsewhere.
    pub sweep: bool,
    /// The most keys that a sweep moves or removes in a second.
    pub sweep_per_second: u32,
}

impl Default for Handoff {
    fn default() -> Handoff {
        let lasts = Span::milliseconds::<{ 24 * 3600 * 1000 }>();
        Handoff { lasts, settle: Settle(None), warm: false, sweep: false, sweep_per_second: 10_000 }
    }
}

impl Handoff {
    pub fn check(&self, path: &Path, findings: &mut Findings) {
        if self.settle.time() > MAX_SETTLE {
            let hint = format!("use at most {}", Span(MAX_SETTLE));
            findings.error(&path.key("settle"), "`settle` is too long", hint);
        }
        if self.sweep_per_second == 0 {
            let message = "a sweep would never end";
            findings.error(&path.key("sweep_per_second"), message, "use at least 1");
        }
        if self.lasts.0.is_zero() && (self.warm || self.sweep || !self.settle.time().is_zero()) {
            let message =
                "`for: 0s` turns the hand-off off, and `settle`, `warm` and `sweep` with it";
            findings.error(&path.key("for"), message, "leave `for` out, or give it a time");
        }
    }
}

/// `None` is `auto`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Settle(Option<Span>);

impl Settle {
    pub fn time(self) -> Duration {
        self.0.map_or(Duration::ZERO, |time| time.0)
    }
}

impl FromStr for Settle {
    type Err = String;

    fn from_str(text: &str) -> Result<Settle, String> {
        if text.eq_ignore_ascii_case("auto") {
            return Ok(Settle(None));
        }
        let time = span(text).map_err(|error| format!("{error}; `auto` works too"))?;
        Ok(Settle(Some(time)))
    }
}

impl fmt::Display for Settle {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.map_or("auto".to_owned(), |time| time.to_string()).fmt(formatter)
    }
}

written_as_text!(Settle, {"type": "string", "description": "`auto`, which is 0s, or a duration such as `30s`"});
