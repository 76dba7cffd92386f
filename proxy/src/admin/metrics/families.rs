//! Building Prometheus's metric families from plain numbers.
//!
//! The crate's own labelled counters aren't used: they hash label values without a separator, so
//! ("p1", "12") and ("p11", "2") would be one series.

use indexmap::IndexMap;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};

use crate::counters::{BUCKETS, Histogram, PerWorker, sum};

#[derive(Default)]
pub struct Families(IndexMap<String, MetricFamily>);

/// Adds series that all have the same labels.
pub struct Series<'a> {
    families: &'a mut Families,
    labels: Vec<LabelPair>,
}

impl Families {
    pub fn with(&mut self, labels: &[(&str, &str)]) -> Series<'_> {
        let pair = |(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name((*name).to_owned());
            pair.set_value((*value).to_owned());
            pair
        };
        Series { families: self, labels: labels.iter().map(pair).collect() }
    }

    pub fn into_vec(self) -> Vec<MetricFamily> {
        self.0.into_values().collect()
    }
}

impl Series<'_> {
    pub fn counter(&mut self, name: &str, help: &str, value: u64) {
        let mut counter = proto::Counter::default();
        counter.set_value(value as f64);
        self.add(name, help, MetricType::COUNTER).set_counter(counter);
    }

    pub fn gauge(&mut self, name: &str, help: &str, value: f64) {
        let mut gauge = proto::Gauge::default();
        gauge.set_value(value);
        self.add(name, help, MetricType::GAUGE).set_gauge(gauge);
    }

    pub fn histogram<T>(
        &mut self,
        name: &str,
        help: &str,
        workers: &PerWorker<T>,
        of: impl Fn(&T) -> &Histogram,
    ) {
        let counts = Histogram::counts(workers, &of);
        let mut count = 0;
        let bucket = |(index, &micros): (usize, &u64)| {
            count += counts[index];
            let mut bucket = proto::Bucket::default();
            bucket.set_upper_bound(micros as f64 / 1e6);
            bucket.set_cumulative_count(count);
            bucket
        };
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(BUCKETS.iter().enumerate().map(bucket).collect());
        histogram.set_sample_count(count + counts[BUCKETS.len()]);
        histogram.set_sample_sum(sum(workers, |worker| of(worker).total_micros.get()) as f64 / 1e6);
        self.add(name, help, MetricType::HISTOGRAM).set_histogram(histogram);
    }

    fn add(&mut self, name: &str, help: &str, kind: MetricType) -> &mut Metric {
        let family = self.families.0.entry(name.to_owned()).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(format!("cacheway_{name}"));
            family.set_help(help.to_owned());
            family.set_field_type(kind);
            family
        });
        let mut metric = Metric::default();
        metric.set_label(self.labels.clone());
        family.mut_metric().push_mut(metric)
    }
}
