//! The one place that reads the wall clock.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use turnstr_protocol::Unix;
use uuid::{ContextV7, Timestamp, Uuid};

/// Ids keep their order over a step back of up to this much.
const MAX_STEP_BACK_MS: u64 = 1000;

fn since_epoch() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

pub fn now() -> Unix {
    since_epoch().as_secs()
}

pub fn now_ms() -> u64 {
    since_epoch().as_millis() as u64
}

pub fn new_id() -> Uuid {
    id_at(now_ms())
}

/// An id that tells its time, and sorts after those before it. A session is dated by its id, so one
/// that was made by a clock that ran ahead must not drag later ones along.
pub fn id_at(ms: u64) -> Uuid {
    static ORDER: Mutex<(u64, ContextV7)> = Mutex::new((0, ContextV7::new()));
    let (latest, order) = &mut *ORDER.lock();
    if ms + MAX_STEP_BACK_MS < *latest {
        (*latest, *order) = (ms, ContextV7::new());
    }
    *latest = ms.max(*latest);
    Uuid::new_v7(Timestamp::from_unix(&*order, ms / 1000, (ms % 1000) as u32 * 1_000_000))
}

/// The present moment in RFC 3339.
pub fn timestamp() -> String {
    humantime::format_rfc3339_millis(SystemTime::now()).to_string()
}

/// In RFC 3339 form.
pub fn date(time: Unix) -> String {
    /// The end of the year 9999.
    const LAST: Unix = 253_402_300_799;
    humantime::format_rfc3339(UNIX_EPOCH + Duration::from_secs(time.min(LAST))).to_string()
}
