//! Asking whether a place holds a key.

use cacheway_protocol::{Failure, Key, Outcome, Protocol, Request};

use crate::tree::{OwnRequests, Router, Target, found};

/// Whether `target` holds `key`. A copy that awaits its delete doesn't. The probe is sent at once.
pub(crate) fn holds(
    router: &Router,
    probes: OwnRequests,
    target: Target,
    key: &Key,
) -> impl Future<Output = Result<bool, Failure>> {
    let probe = key.probe();
    let call = router.call(target, probe.clone());
    async move {
        let there = (target, Some(key));
        let is_held = match call.await {
            Ok(refusal) if refusal.leaves_old_value() && key.protocol() == Protocol::Redis => {
                let probe = key.time_left();
                let is_held = shows_key(&probe, router.call(target, probe.clone()).await);
                if is_held.is_ok() {
                    probes.fell_back(router, there, &refusal, "keys are looked for with PTTL");
                }
                is_held
            }
            outcome => shows_key(&probe, outcome),
        };
        is_held.inspect_err(|failure| probes.failed(router, there, failure))
    }
}

fn shows_key(probe: &Request, outcome: Outcome) -> Result<bool, Failure> {
    Ok(found(outcome, probe.protocol())?.is_some_and(|reply| !probe.may_have_missed(&reply)))
}
