//! Quotas, as the settings spell them.

use std::num::NonZeroU32;
use std::time::Duration;

use serde::Deserialize;

/// So many requests a period, which is also the burst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum Rate {
    #[default]
    Off,
    Of(NonZeroU32, Duration),
}

impl Rate {
    pub const fn per(count: u32, seconds: u64) -> Self {
        match NonZeroU32::new(count) {
            Some(count) => Self::Of(count, Duration::from_secs(seconds)),
            None => Self::Off,
        }
    }

    /// Another count in the same period.
    pub fn map(self, change: impl FnOnce(u32) -> u32) -> Self {
        match self {
            Self::Of(count, period) => Self::per(change(count.get()), period.as_secs()),
            Self::Off => Self::Off,
        }
    }
}

impl TryFrom<String> for Rate {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        const HELP: &str = r#"a rate is "N/s", "N/min" or "N/h" with N at least 1, or "off""#;
        let text = text.trim().to_ascii_lowercase();
        if text == "off" {
            return Ok(Self::Off);
        }
        let (count, unit) = text.split_once('/').ok_or(HELP)?;
        let seconds = match unit.trim() {
            "s" => 1,
            "min" => 60,
            "h" => 3600,
            _ => return Err(HELP),
        };
        Ok(Self::Of(count.trim().parse().map_err(|_| HELP)?, Duration::from_secs(seconds)))
    }
}
