//! Many seeds, on every core.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;

use serde::{Deserialize, Serialize};

use crate::counts::Counts;
use crate::history::Finding;
use crate::recovery::Recoveries;
use crate::run::run;
use crate::story::Detail;

/// Takes seeds in order, a batch at a time, until any of its limits is reached.
pub struct Campaign {
    pub seeds: Range<u64>,
    pub batch: u64,
    pub operations: u64,
    pub failures: usize,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Totals {
    pub seeds: u64,
    pub operations: u64,
    pub counts: Counts,
    pub recoveries: Recoveries,
    pub failures: BTreeMap<u64, Finding>,
    /// Each documented limit that was met, and a seed that meets it.
    pub excused: BTreeMap<String, u64>,
}

impl Campaign {
    /// Calls `progress` after each batch.
    pub fn run(
        self,
        run_batch: impl Fn(Range<u64>) -> Totals + Sync,
        progress: impl Fn(&Totals) + Sync,
    ) -> Totals {
        let shared = Mutex::new((self.seeds.start, Totals::default()));
        let next_batch = |finished: Option<Totals>| {
            let (next, totals) = &mut *shared.lock().ok()?;
            if let Some(finished) = finished {
                totals.merge(finished);
                progress(totals);
            }
            let batch = *next..self.seeds.end.min(next.saturating_add(self.batch));
            *next = batch.end;
            let is_enough =
                totals.operations >= self.operations || totals.failures.len() >= self.failures;
            if is_enough || batch.is_empty() { None } else { Some(batch) }
        };
        let work = || {
            let mut finished = None;
            while let Some(batch) = next_batch(finished.take()) {
                finished = Some(run_batch(batch));
            }
        };
        std::thread::scope(|scope| {
            for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
                scope.spawn(work);
            }
        });
        shared.into_inner().expect("the scope has passed on any panic").1
    }
}

impl Totals {
    /// Runs them, one after another.
    pub fn of(seeds: Range<u64>) -> Totals {
        let mut totals = Totals::default();
        for seed in seeds {
            let report = run(seed, Detail::None);
            totals.merge(Totals {
                seeds: 1,
                operations: report.operations,
                counts: report.counts,
                recoveries: Recoveries::of(seed, report.recovery),
                failures: report.failure.map(|(finding, _)| (seed, finding)).into_iter().collect(),
                excused: report
                    .excused
                    .iter()
                    .map(|(limit, _)| (limit.to_string(), seed))
                    .collect(),
            });
        }
        totals
    }

    fn merge(&mut self, other: Totals) {
        self.seeds += other.seeds;
        self.operations += other.operations;
        self.counts.merge(other.counts);
        self.recoveries.merge(other.recoveries);
        self.failures.extend(other.failures);
        for (limit, seed) in other.excused {
            self.excused.entry(limit).or_insert(seed);
        }
    }
}
