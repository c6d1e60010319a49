//! Requests to a NIP-05 domain.

use std::time::Duration;

use foldhash::HashMap;
use futures_util::{StreamExt, stream};
use nostr::prelude::PublicKey;
use turnstr_protocol::people::nip05::{Address, Directory};
use turnstr_protocol::text::json;

use crate::base::net::{Reach, nip05_file};

const MAX_FILE: usize = 4 << 20;
const MAX_ANSWER: usize = 256 * 1024;
const AT_ONCE: usize = 4;

pub(super) type Names = HashMap<PublicKey, String>;

pub(super) struct Verdict {
    pub key: PublicKey,
    pub name: String,
    /// Silence is `None`.
    pub holds: Option<bool>,
}

pub(super) enum Fetched {
    Directory(Directory),
    /// It has no such file, or no such name.
    NotFound,
    Silence,
}

#[derive(Clone)]
pub(super) struct Site {
    pub address: Address,
    pub timeout: Duration,
}

impl Site {
    /// The operator has named this domain, so it may be anywhere.
    pub async fn get(&self, name: Option<&str>) -> Fetched {
        let (url, limit) = name.map_or_else(
            || (self.address.directory_url(), MAX_FILE),
            |name| (self.address.url(name), MAX_ANSWER),
        );
        match nip05_file(url, Reach::Anywhere, self.timeout, limit).await {
            Ok(answer) if answer.status() == 200 => match json("nostr.json", answer.body()) {
                Ok(document @ serde_json::Value::Object(_)) => {
                    Fetched::Directory(Directory(document))
                }
                _ => Fetched::Silence,
            },
            Ok(answer) if matches!(answer.status().as_u16(), 400 | 404 | 422) => Fetched::NotFound,
            _ => Fetched::Silence,
        }
    }

    /// A site that has nothing at any path has said nothing.
    pub async fn answers_for(self, name: String) -> bool {
        matches!(self.get(Some(&name)).await, Fetched::Directory(directory) if directory.names().is_some())
    }

    pub async fn confirm(self, claims: Names) -> Vec<Verdict> {
        let confirm = async |(key, name): (PublicKey, String)| {
            let holds = match self.get(Some(&name)).await {
                Fetched::Directory(directory)
                    if directory.0.get("error").is_none() || directory.names().is_some() =>
                {
                    Some(directory.key(&name) == Some(key))
                }
                Fetched::NotFound => Some(false),
                _ => None,
            };
            Verdict { key, name, holds }
        };
        stream::iter(claims).map(confirm).buffer_unordered(AT_ONCE).collect().await
    }
}
