//! What every part is started with.

use std::sync::Arc;

use turnstr_protocol::keys::master::MasterKey;

use crate::bounds::Tallies;
use crate::observe::{Audit, Metrics};
use crate::settings::Config;
use crate::vital::Halt;

pub(crate) struct Ground {
    pub config: Arc<Config>,
    pub master: MasterKey,
    pub metrics: Arc<Metrics>,
    pub audit: Arc<Audit>,
    pub halt: Halt,
    /// Present under `limits.shared`.
    pub tallies: Option<Arc<Tallies>>,
}
