//! The `[store]` section. Its URLs are checked by the drivers that read them.

use turnstr_protocol::Secret;
use turnstr_protocol::keys::master::MasterKey;
use turnstr_protocol::units::span::Span;

use super::section::{Checked, at_least_1s, require, section, within};
use super::{MINUTE, Settings};

section!(Store {
    database_url: Option<Secret> = None;
    redis_url: Option<Secret> = None;
    master_key: Option<Secret> = None, check: is_master_key;
    schema: String = "turnstr".into(), check: is_own_schema;
    timeout: Span = Span::of(2), check: at_least_100ms;
    max_staleness: Span = Span::of(5 * MINUTE), check: at_least_1s;
    connections: usize = 8, check: within(3..=64);
});

impl Store {
    /// With only one of the shared stores, replicas would disagree on what the other keeps.
    pub fn check_cluster(&self) -> Result<(), String> {
        let parts = [
            ("database_url", &self.database_url),
            ("redis_url", &self.redis_url),
            ("master_key", &self.master_key),
        ];
        match parts.iter().find(|(_, value)| value.is_none()) {
            Some((missing, _)) if self.database_url.is_some() || self.redis_url.is_some() => {
                Err(format!(
                    "store.{missing}: replicas need all of store.database_url, store.redis_url and store.master_key"
                ))
            }
            _ => Ok(()),
        }
    }
}

fn is_master_key(key: &Option<Secret>, _: &Settings) -> Checked {
    let Some(key) = key else { return Ok(()) };
    MasterKey::from_hex(key.expose()).map(drop).map_err(|why| why.to_string())
}

fn is_own_schema(name: &str, _: &Settings) -> Checked {
    let is_plain = name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'));
    require(is_plain && (1..=63).contains(&name.len()), "expected 1 to 63 of a-z, 0-9 and _")?;
    require(name != "public", "`public` is often exposed, as on Supabase; name a schema of its own")
}

fn at_least_100ms(span: &Span, _: &Settings) -> Checked {
    require(span.millis() >= 100, "it must be at least 100ms")
}
