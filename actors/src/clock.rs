//! The one place that reads the wall clock.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use turnstr_protocol::Unix;

fn since_epoch() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

pub fn now() -> Unix {
    since_epoch().as_secs()
}

pub fn now_ms() -> u64 {
    since_epoch().as_millis() as u64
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
