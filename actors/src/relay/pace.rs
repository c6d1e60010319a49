//! How fast a relay is read. All links share one thread, so none may keep it.

use std::time::Duration;

use tokio::time::Instant;

/// What a stranger's relay may send in a second. A message counts as a thousandth of it at least.
const BYTES_A_SECOND: u32 = 1 << 20;
const LEAST: Duration = Duration::from_millis(1);
const BURST: Duration = Duration::from_secs(4);

pub(super) enum Pace {
    Free,
    /// With the time up to which its allowance is used.
    Limited(Instant),
}

impl Pace {
    pub fn limited() -> Self {
        Self::Limited(Instant::now())
    }

    /// Waits until the next message may be read.
    pub async fn after(&mut self, bytes: usize) {
        if let Self::Limited(used_until) = self {
            let cost = Duration::from_secs(bytes as u64) / BYTES_A_SECOND;
            *used_until = Instant::now().max(*used_until) + cost.max(LEAST);
            if *used_until > Instant::now() + BURST {
                tokio::time::sleep_until(*used_until - BURST).await;
            }
        }
        tokio::task::yield_now().await;
    }
}
