//! What a request to a Blossom server does.

use super::{Hash, hash};
use crate::web::path;
use crate::{Code, Refusal};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Get(Hash),
    /// The blobs of the key with these bytes.
    List([u8; 32]),
    Upload,
    Media,
    Mirror,
    Delete(Hash),
}

const NAMES: [&[u8]; 4] = [b"upload", b"media", b"mirror", b"list"];

impl Endpoint {
    /// Only the plain spelling counts.
    pub fn of(method: &str, target: &str) -> Option<Self> {
        let path = target.split('?').next()?.strip_prefix('/')?;
        let blob = || {
            let (name, extension) = path.split_once('.').unwrap_or((path, ""));
            let is_plain = extension
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b".+-_".contains(&byte));
            hash(name).filter(|_| is_plain && extension.len() <= 40)
        };
        match (method, path) {
            ("PUT" | "HEAD", "upload") => Some(Self::Upload),
            ("PUT" | "HEAD", "media") => Some(Self::Media),
            ("PUT", "mirror") => Some(Self::Mirror),
            ("GET" | "HEAD", _) => match path.strip_prefix("list/") {
                Some(owner) => hash(owner).map(Self::List),
                None => blob().map(Self::Get),
            },
            ("DELETE", _) => blob().map(Self::Delete),
            _ => None,
        }
    }

    /// Refuses what is no endpoint, but that a server could take for one. Some find a hash anywhere in a path.
    pub fn expect_unlike(target: &str) -> Result<(), Refusal> {
        let resembles = |reading: &Vec<u8>| {
            let first = path::fold_case(
                reading.split(|&byte| byte == b'/').find(|it| !it.is_empty()).unwrap_or_default(),
            );
            // Some routers take what follows a dot for the format of the answer.
            NAMES.contains(&first.split(|&byte| byte == b'.').next().unwrap_or_default())
                || reading.split(|byte| !byte.is_ascii_hexdigit()).any(|run| run.len() >= 64)
        };
        if path::readings(target)?.iter().any(resembles) {
            return Err(Code::Forbidden.because(
                "this resembles a Blossom endpoint, but is none; use the method and the plain path that Blossom names",
            ));
        }
        Ok(())
    }

    pub fn only_reads(self) -> bool {
        matches!(self, Self::Get(_) | Self::List(_))
    }

    /// What a token's `t` tag must say.
    pub(super) fn verb(self) -> &'static str {
        match self {
            Self::Get(_) => "get",
            Self::List(_) => "list",
            Self::Upload | Self::Mirror => "upload",
            Self::Media => "media",
            Self::Delete(_) => "delete",
        }
    }
}
