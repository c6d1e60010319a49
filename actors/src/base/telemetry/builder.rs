//! Registers metric families.

use prometheus::core::Collector;
use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, IntGaugeVec, Opts, Registry};

use super::batch::Batches;

const SECONDS: [f64; 15] = [
    5e-6, 10e-6, 25e-6, 50e-6, 100e-6, 250e-6, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5,
    10.0,
];

pub(super) struct Builder {
    pub registry: Registry,
    pub batches: Batches,
}

type Labels<'a> = &'a [(&'a str, &'a [&'a str])];

impl Builder {
    pub fn add<C: Collector + Clone + 'static>(
        &self,
        collector: prometheus::Result<C>,
    ) -> prometheus::Result<C> {
        let collector = collector?;
        self.registry.register(Box::new(collector.clone())).map(|()| collector)
    }

    /// A family with a series for each combination of the label values.
    pub fn counters(
        &self,
        name: &str,
        help: &str,
        labels: Labels,
    ) -> prometheus::Result<IntCounterVec> {
        let names: Vec<_> = labels.iter().map(|(name, _)| *name).collect();
        let family = self.add(IntCounterVec::new(Opts::new(name, help), &names))?;
        let combinations = labels.iter().fold(vec![Vec::new()], |heads, (_, values)| {
            heads
                .iter()
                .flat_map(|head| {
                    values.iter().map(move |value| [head.as_slice(), &[*value]].concat())
                })
                .collect()
        });
        for values in combinations {
            family.get_metric_with_label_values(&values)?;
        }
        Ok(family)
    }

    pub fn gauges(&self, name: &str, help: &str, label: &str) -> prometheus::Result<IntGaugeVec> {
        self.add(IntGaugeVec::new(Opts::new(name, help), &[label]))
    }

    pub fn timings(&self, name: &str, help: &str, label: &str) -> prometheus::Result<HistogramVec> {
        self.add(HistogramVec::new(
            HistogramOpts::new(name, help).buckets(SECONDS.into()),
            &[label],
        ))
    }
}
