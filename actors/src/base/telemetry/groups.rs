//! The series of each configured group.

use prometheus::{IntCounterVec, IntGaugeVec};

use super::builder::Builder;

pub(crate) struct GroupStats {
    pub(super) members: IntGaugeVec,
    pub(super) age: IntGaugeVec,
    pub(super) loaded: IntGaugeVec,
    pub(super) drops: IntCounterVec,
}

impl GroupStats {
    pub(super) fn new(b: &Builder) -> prometheus::Result<Self> {
        Ok(Self {
            members: b.gauges("group_members", "Keys and accounts in a group.", "group")?,
            age: b.gauges(
                "group_age_seconds",
                "Time since a group's source last confirmed its members.",
                "group",
            )?,
            loaded: b.gauges(
                "group_loaded",
                "Whether a group's source has ever been heard.",
                "group",
            )?,
            drops: b.counters(
                "group_drops_total",
                "Times that a source lost most of its members at once.",
                &[("group", &[])],
            )?,
        })
    }

    /// `source` is its age, and whether it has loaded.
    pub fn set(&self, group: &str, size: usize, source: Option<(u64, bool)>) {
        self.members.with_label_values(&[group]).set(size as i64);
        if let Some((age, is_loaded)) = source {
            self.age.with_label_values(&[group]).set(age as i64);
            self.loaded.with_label_values(&[group]).set(is_loaded.into());
            self.drops.with_label_values(&[group]);
        }
    }

    pub fn count_drop(&self, group: &str) {
        self.drops.with_label_values(&[group]).inc();
    }

    /// So that a group that a reload has removed raises no alert.
    pub fn forget(&self) {
        for family in [&self.members, &self.age, &self.loaded] {
            family.reset();
        }
    }
}
