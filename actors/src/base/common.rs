//! What every part is started with.

use std::sync::Arc;

use turnstr_protocol::keys::master::MasterKey;

use crate::base::bounds::SharedCounts;
use crate::base::settings::Config;
use crate::base::supervisor::Supervisor;
use crate::base::telemetry::{Audit, Metrics};

pub(crate) struct Common {
    pub config: Arc<Config>,
    pub master: MasterKey,
    pub metrics: Arc<Metrics>,
    pub audit: Arc<Audit>,
    pub supervisor: Supervisor,
    /// Present under `limits.shared`.
    pub shared_counts: Option<Arc<SharedCounts>>,
}
