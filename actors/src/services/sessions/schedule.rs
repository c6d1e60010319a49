//! When signing keys come and go. A key is published before it signs, and stays published until
//! its last token has expired.

use std::time::Duration;

use turnstr_protocol::token::jws::Algorithm;
use turnstr_protocol::{Code, Refusal, Timestamp};
use uuid::Uuid;

use crate::base::bounds::SIGNING_KEYS;
use crate::state::store::{KeyLoader, StoredKey};

/// Ten polls of the change feed: time for every replica to learn of a key.
pub(crate) const SPREAD: Duration = Duration::from_secs(2);
const MAX_LEAD: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub(super) struct Schedule {
    pub loader: KeyLoader,
    /// The life of the longest token that the settings allow.
    pub longest_ttl: u64,
    /// How soon a key may sign that is wanted at once.
    pub notice: Duration,
}

impl Schedule {
    /// A change of algorithm is taken up only at a start, so that replicas whose settings differ
    /// during a rollout do not take turns at undoing it.
    pub fn start(&self, keys: &mut Vec<StoredKey>, now: Timestamp) -> Result<(), Refusal> {
        if !self.is_ours(keys) {
            self.replace(keys, now)?;
        }
        self.advance(keys, now)
    }

    pub fn advance(&self, keys: &mut Vec<StoredKey>, now: Timestamp) -> Result<(), Refusal> {
        retire(keys, self.longest_ttl, now);
        let every = self.loader.settings.rotate_every.0;
        let lead = (every / 10).clamp(SPREAD, MAX_LEAD);
        let Some(last) = keys.last().map(|key| key.signs_from_ms).filter(|&from| from <= now)
        else {
            return Ok(());
        };
        if self.can_rotate()
            && self.is_ours(keys)
            && now + lead >= last + every
            && keys.len() < SIGNING_KEYS.get()
        {
            keys.push(self.loader.make(
                self.loader.settings.algorithm,
                now + lead,
                self.longest_ttl,
            )?);
        }
        Ok(())
    }

    pub fn rotate(&self, keys: &mut Vec<StoredKey>, now: Timestamp) -> Result<(), Refusal> {
        if !self.can_rotate() {
            return Err(Code::Conflict
                .because("HS256 signs with tokens.secret; change that setting and restart"));
        }
        if keys.len() >= SIGNING_KEYS.get() {
            return Err(Code::Conflict
                .because(format!("there are {} signing keys already; withdraw some", keys.len())));
        }
        self.replace(keys, now)
    }

    /// A key that is about to sign stays: some replica may be using it already.
    fn replace(&self, keys: &mut Vec<StoredKey>, now: Timestamp) -> Result<(), Refusal> {
        let from = if keys.is_empty() { now } else { now + self.notice };
        keys.retain(|key| key.signs_from_ms <= from);
        keys.push(self.loader.make(self.loader.settings.algorithm, from, self.longest_ttl)?);
        Ok(())
    }

    fn is_ours(&self, keys: &[StoredKey]) -> bool {
        keys.last().is_some_and(|key| key.algorithm == self.loader.settings.algorithm.name())
    }

    fn can_rotate(&self) -> bool {
        self.loader.settings.algorithm != Algorithm::HS256
    }
}

pub(crate) fn withdraw(keys: &mut Vec<StoredKey>, id: Uuid, now: Timestamp) -> Result<(), Refusal> {
    if !keys.iter().any(|key| key.id == id) {
        return Err(Code::NotFound.because("there is no such signing key; those of OpenID Connect are a set of their own, under --oidc"));
    }
    if keys.iter().rfind(|key| key.signs_from_ms <= now).is_none_or(|signing| signing.id == id) {
        return Err(Code::Conflict.because("that key has just begun to sign; try again"));
    }
    keys.retain(|key| key.id != id);
    Ok(())
}

/// Drops the keys whose last token has expired. Those that may still sign could sign for `longest_ttl`.
pub(crate) fn retire(keys: &mut Vec<StoredKey>, longest_ttl: u64, now: Timestamp) {
    let successors: Vec<_> = keys.iter().skip(1).map(|key| key.signs_from_ms).collect();
    let mut successors = successors.into_iter();
    keys.retain_mut(|key| match successors.next().filter(|&retired| retired <= now) {
        Some(retired) => now <= retired + Duration::from_secs(key.longest_ttl),
        None => {
            key.longest_ttl = key.longest_ttl.max(longest_ttl);
            true
        }
    });
}

#[cfg(test)]
mod tests {
    use turnstr_protocol::keys::master::MasterKey;
    use turnstr_protocol::units::span::Span;

    use super::*;
    use crate::base::settings::Tokens;

    #[test]
    fn a_key_is_published_before_it_signs_and_until_its_tokens_expire() {
        let tokens = Tokens { rotate_every: Span::of(100), ..Tokens::default() };
        let loader =
            KeyLoader::new(&MasterKey::from_hex(&"11".repeat(32)).unwrap(), &tokens).unwrap();
        let (schedule, mut keys) =
            (Schedule { loader, longest_ttl: 30, notice: Duration::ZERO }, Vec::new());
        schedule.start(&mut keys, Timestamp::default()).unwrap();
        let mut states_at = |second: u64| {
            schedule.advance(&mut keys, Timestamp::from_unix(second)).unwrap();
            let statuses =
                schedule.loader.load(keys.clone()).statuses(Timestamp::from_unix(second));
            statuses.iter().map(|key| key.state).collect::<Vec<_>>()
        };
        assert_eq!(states_at(89), ["signing"]);
        assert_eq!(states_at(90), ["next", "signing"]);
        assert_eq!(states_at(100), ["signing", "retired"]);
        assert_eq!(states_at(130), ["signing", "retired"]);
        assert_eq!(states_at(131), ["signing"]);
    }
}
