//! A moment in time.

use std::fmt;
use std::ops::{Add, Sub};
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// Whole seconds since 1970, as events, tokens and most columns write a [`Timestamp`].
pub type Unix = u64;

/// A moment, to the millisecond.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Timestamp(u64);

impl Timestamp {
    pub const fn from_millis(millis: u64) -> Self {
        Self(millis)
    }

    pub const fn from_unix(seconds: Unix) -> Self {
        Self(seconds.saturating_mul(1000))
    }

    /// When an id was made: a version 7 UUID starts with 48 bits of milliseconds.
    pub fn of_id(id: &Uuid) -> Self {
        Self(id.as_u64_pair().0 >> 16)
    }

    pub const fn millis(self) -> u64 {
        self.0
    }

    pub const fn unix(self) -> Unix {
        self.0 / 1000
    }

    /// Zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    pub fn abs_diff(self, other: Self) -> Duration {
        Duration::from_millis(self.0.abs_diff(other.0))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_millis().try_into().unwrap_or(u64::MAX)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(span.as_millis().try_into().unwrap_or(u64::MAX)))
    }
}

/// RFC 3339, to the second. `{:#}` adds the milliseconds.
impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        const END_OF_YEAR_9999: u64 = 253_402_300_799_999;
        let time = UNIX_EPOCH + Duration::from_millis(self.0.min(END_OF_YEAR_9999));
        if f.alternate() {
            humantime::format_rfc3339_millis(time).fmt(f)
        } else {
            humantime::format_rfc3339_seconds(time).fmt(f)
        }
    }
}

#[test]
fn a_timestamp_is_shown_in_rfc_3339_however_large() {
    let time = Timestamp::from_unix(86_400) + Duration::from_millis(1999);
    assert_eq!((time.unix(), time.to_string()), (86_401, "1970-01-02T00:00:01Z".into()));
    assert_eq!(format!("{time:#}"), "1970-01-02T00:00:01.999Z");
    assert_eq!(Timestamp::from_unix(u64::MAX).to_string(), "9999-12-31T23:59:59Z");
}
