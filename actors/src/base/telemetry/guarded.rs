//! The series of each relay that the gateway stands before.

use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec};
use turnstr_protocol::guarded::Verb;

use super::builder::Builder;

pub struct GuardedRelays {
    pub(super) connections: IntGaugeVec,
    pub(super) messages: IntCounterVec,
    pub(super) events: IntCounterVec,
}

pub struct RelayStats {
    pub connections: IntGauge,
    pub delivered: IntCounter,
    pub withheld: IntCounter,
    /// By [`Verb`].
    passed: Vec<IntCounter>,
    refused: Vec<IntCounter>,
}

impl GuardedRelays {
    pub(super) fn new(b: &Builder) -> prometheus::Result<Self> {
        Ok(Self {
            connections: b.gauges(
                "guarded_connections",
                "Open connections to a guarded relay.",
                "app",
            )?,
            messages: b.counters(
                "guarded_messages_total",
                "Clients' messages to a guarded relay.",
                &[("app", &[]), ("verb", &[]), ("result", &[])],
            )?,
            events: b.counters(
                "guarded_events_total",
                "Events from a guarded relay.",
                &[("app", &[]), ("result", &[])],
            )?,
        })
    }

    pub fn of(&self, app: &str) -> RelayStats {
        let by_verb = |result| {
            Verb::ALL
                .map(|verb| self.messages.with_label_values(&[app, verb.name(), result]))
                .into()
        };
        RelayStats {
            connections: self.connections.with_label_values(&[app]),
            delivered: self.events.with_label_values(&[app, "delivered"]),
            withheld: self.events.with_label_values(&[app, "withheld"]),
            passed: by_verb("passed"),
            refused: by_verb("refused"),
        }
    }
}

impl RelayStats {
    pub fn count<T, E>(&self, verb: Verb, verdict: &Result<T, E>) {
        let counters = if verdict.is_ok() { &self.passed } else { &self.refused };
        if let Some(counter) = counters.get(verb as usize) {
            counter.inc();
        }
    }
}
