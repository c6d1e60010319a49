//! Lengths of time, as the settings spell them.

use std::time::Duration;

use serde::Deserialize;

const LONGEST: Duration = Duration::from_secs(10 * 366 * 86_400);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub struct Span(pub Duration);

impl Span {
    pub const fn of(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    pub fn secs(self) -> u64 {
        self.0.as_secs()
    }

    pub fn millis(self) -> u64 {
        self.0.as_millis() as u64
    }
}

impl TryFrom<String> for Span {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        // In upper case, `15M` would be months.
        let span = humantime::parse_duration(&text.trim().to_ascii_lowercase())
            .ok()
            .filter(|span| *span <= LONGEST);
        span.map(Self).ok_or(r#"a length of time is a number and a unit, such as "90s", "15m" or "30d", up to 10 years"#)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct SpanOrOff(pub Option<Span>);

impl TryFrom<String> for SpanOrOff {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case("off") {
            return Ok(Self(None));
        }
        Span::try_from(text)
            .map(|span| Self(Some(span)))
            .map_err(|why| format!(r#"{why}; or "off""#))
    }
}
