//! Rates and lengths of time, as the settings spell them.

pub mod rate;
pub mod span;
