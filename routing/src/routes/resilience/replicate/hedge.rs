//! When a second read is worth sending, and how many may be.

use std::cell::Cell;
use std::fmt;
use std::rc::Rc;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use crate::settings::forms::{span, written_as_text};
use crate::tree::{Builder, Event, OwnRequests, Purpose, Router};
use crate::yaml::Span;

/// Every read earns one credit and a hedge costs this many, so hedges add at most 5% to the reads.
const HEDGE_COST: u32 = 20;

/// The most hedges that can be saved up, and that a worker starts with.
const MAX_SAVED: u32 = 100;

/// Timers are no finer than this.
const MIN_DELAY: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, Default)]
pub(super) enum HedgeAfter {
    #[default]
    Never,
    Fixed(Span),
    P95,
}

impl FromStr for HedgeAfter {
    type Err = String;

    fn from_str(text: &str) -> Result<HedgeAfter, String> {
        match text.to_ascii_lowercase().as_str() {
            "never" => Ok(HedgeAfter::Never),
            "p95" => Ok(HedgeAfter::P95),
            _ => span(text)
                .map(HedgeAfter::Fixed)
                .map_err(|error| format!("{error}; `never` and `p95` work too")),
        }
    }
}

impl fmt::Display for HedgeAfter {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            HedgeAfter::Never => formatter.write_str("never"),
            HedgeAfter::Fixed(delay) => delay.fmt(formatter),
            HedgeAfter::P95 => formatter.write_str("p95"),
        }
    }
}

written_as_text!(HedgeAfter, {"type": "string", "description": "`never`, `p95`, or a duration such as `2ms`"});

pub(super) struct Hedging {
    after: HedgeAfter,
    slot: usize,
    sent: Arc<Event>,
    pub requests: OwnRequests,
}

/// One worker's view.
#[derive(Default)]
pub(super) struct State {
    /// Credits spent and not yet earned back.
    debt: Cell<u32>,
    p95: Cell<Duration>,
}

impl Hedging {
    pub fn new(after: HedgeAfter, builder: &mut Builder) -> Option<Hedging> {
        (!matches!(after, HedgeAfter::Never)).then(|| Hedging {
            after,
            slot: builder.local_slot(),
            sent: builder.event("hedge"),
            requests: builder.own_requests(Purpose::Hedge),
        })
    }

    pub fn state(&self, router: &Router) -> Rc<State> {
        router.local(self.slot)
    }

    pub fn delay(&self, state: &State) -> Duration {
        if let HedgeAfter::Fixed(delay) = self.after {
            delay.0
        } else {
            state.p95.get().max(MIN_DELAY)
        }
    }

    /// Counts a read. The estimate steps up 19 times as far as it steps down, so it settles where
    /// one read in 20 is slower.
    pub fn observe(&self, state: &State, latency: Duration) {
        state.debt.set(state.debt.get().saturating_sub(1));
        let estimate = state.p95.get().max(MIN_DELAY);
        let factor = if latency >= estimate { 1.019 } else { 0.999 };
        state.p95.set(estimate.mul_f64(factor).min(Duration::from_secs(10)));
    }

    pub fn spend(&self, state: &State) -> bool {
        let is_affordable = state.debt.get() + HEDGE_COST <= MAX_SAVED * HEDGE_COST;
        if is_affordable {
            state.debt.set(state.debt.get() + HEDGE_COST);
            self.sent.add();
        }
        is_affordable
    }
}
