//! What every other layer uses: settings, the clock, bounds, metrics and audit, dialling out, and supervision.

pub mod bounds;
pub mod clock;
pub(crate) mod common;
pub mod data_dir;
pub(crate) mod error;
pub mod net;
pub mod settings;
pub(crate) mod supervisor;
pub mod telemetry;
