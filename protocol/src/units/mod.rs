//! Moments, lengths of time and rates.

pub mod rate;
pub mod span;
pub mod timestamp;
