//! The sections on what people are shown and sent: `[ui]`, `[mail]`, `[log]` and `[audit]`.

use std::path::{Path, PathBuf};

use schemars::JsonSchema;
use serde::Deserialize;
use turnstr_protocol::Secret;
use turnstr_protocol::text::is_web_url;
use turnstr_protocol::units::rate::Rate;
use turnstr_protocol::units::span::Span;

use super::section::{Checked, Paths, at_least_1s, require, section};
use super::{HOUR, MINUTE, Settings};

section!(Ui {
    title: String = "turnstr".into(), check: is_one_line;
    logo: Option<Logo> = None, check: is_file_or_https, paths: true;
    storage_prefix: String = "turnstr".into();
});

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(from = "String")]
pub enum Logo {
    Url(String),
    File(PathBuf),
}

impl From<String> for Logo {
    fn from(text: String) -> Self {
        if text.contains("://") { Self::Url(text) } else { Self::File(text.into()) }
    }
}

impl Paths for Logo {
    fn start_from(&mut self, folder: &Path) {
        if let Self::File(file) = self {
            file.start_from(folder);
        }
    }
}

section!(Mail {
    smtp_url: Option<Secret> = None;
    from: Option<String> = None;
    link_ttl: Span = Span::of(15 * MINUTE), check: at_least_1s;
    per_address: Rate = Rate::per(3, HOUR);
    per_ip: Rate = Rate::per(10, HOUR);
});

section!(Log {
    level: LogLevel = LogLevel::Info;
    format: LogFormat = LogFormat::Auto;
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Auto,
    Text,
    Json,
}

section!(Audit {
    anonymous: bool = true;
    file: Option<PathBuf> = None, paths: true;
    sample_above: Rate = Rate::per(200, 1);
});

fn is_one_line(title: &str, _: &Settings) -> Checked {
    let is_line = !title.contains(char::is_control) && (1..=100).contains(&title.len());
    require(is_line, "expected one line of up to 100 bytes")
}

fn is_file_or_https(logo: &Option<Logo>, _: &Settings) -> Checked {
    let Some(Logo::Url(url)) = logo else { return Ok(()) };
    require(is_web_url(url) && url.starts_with("https://"), "expected a file or an https:// URL")
}
