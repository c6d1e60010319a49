//! Many keys in few subscriptions, since public relays cap both their number and their size.
//!
//! A subscription is replaced under a new id, and the old one closed only once the new one stands,
//! so that no event is missed and no EOSE is ambiguous.

use std::time::{Duration, Instant};

use foldhash::HashSet;
use nostr::prelude::{ClientMessage, Filter, Kind, PublicKey, SubscriptionId};
use turnstr_protocol::nip46;

use crate::base::bounds::RELAY_LOGINS;

const MAX_KEYS: usize = 400;
/// Some relays never send EOSE for a filter with `limit: 0`.
const EOSE_WITHIN: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Shards(Vec<Shard>);

#[derive(Default)]
struct Shard {
    keys: HashSet<PublicKey>,
    live: Option<Subscription>,
    asked: Option<(Subscription, Instant)>,
}

struct Subscription {
    id: SubscriptionId,
    keys: HashSet<PublicKey>,
}

impl Shards {
    /// Says whether there was room.
    pub fn add(&mut self, key: PublicKey) -> bool {
        if self.0.iter().map(|shard| shard.keys.len()).sum::<usize>() >= RELAY_LOGINS.get() {
            return false;
        }
        if self.0.iter().all(|shard| shard.keys.len() >= MAX_KEYS) {
            self.0.push(Shard::default());
        }
        self.0
            .iter_mut()
            .find(|shard| shard.keys.len() < MAX_KEYS)
            .map(|shard| shard.keys.insert(key))
            .is_some()
    }

    /// The key stays in the relay's filter until that is next replaced.
    pub fn remove(&mut self, key: &PublicKey) {
        for shard in &mut self.0 {
            shard.keys.remove(key);
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = &PublicKey> {
        self.0.iter().flat_map(|shard| &shard.keys)
    }

    pub fn has(&self, key: &PublicKey) -> bool {
        self.0.iter().any(|shard| shard.keys.contains(key))
    }

    /// Whether an answer to `key` would be missed.
    pub fn is_waiting(&self, key: &PublicKey) -> bool {
        self.0.iter().any(|shard| shard.keys.contains(key) && !shard.covers(key))
    }

    pub fn is_settled(&self) -> bool {
        self.0.iter().all(|shard| {
            shard.asked.is_none()
                && !shard.is_behind()
                && (shard.live.is_none() || !shard.keys.is_empty())
        })
    }

    /// What to send to bring the relay up to date.
    pub fn requests(&mut self) -> Vec<ClientMessage<'static>> {
        let request = |shard: &mut Shard| {
            if shard.keys.is_empty() {
                return shard.live.take().map(|live| ClientMessage::close(live.id));
            }
            if shard.asked.is_some() || !shard.is_behind() {
                return None;
            }
            let (id, keys) = (SubscriptionId::generate(), shard.keys.clone());
            let filter =
                Filter::new().kind(Kind::from_u16(nip46::KIND)).pubkeys(keys.iter().copied());
            shard.asked = Some((Subscription { id: id.clone(), keys }, Instant::now()));
            Some(ClientMessage::req(id, filter))
        };
        self.0.iter_mut().filter_map(request).collect()
    }

    pub fn overdue(&self) -> Vec<SubscriptionId> {
        let asked = self.0.iter().filter_map(|shard| shard.asked.as_ref());
        asked
            .filter(|(_, at)| at.elapsed() > EOSE_WITHIN)
            .map(|(asked, _)| asked.id.clone())
            .collect()
    }

    /// Takes an EOSE. Returns the keys that are newly covered, and a subscription to close.
    pub fn confirm(&mut self, id: &SubscriptionId) -> (Vec<PublicKey>, Option<SubscriptionId>) {
        for shard in &mut self.0 {
            if let Some((asked, _)) = shard.asked.take_if(|(asked, _)| asked.id == *id) {
                let fresh = asked.keys.iter().filter(|key| !shard.covers(key)).copied().collect();
                return (fresh, shard.live.replace(asked).map(|old| old.id));
            }
        }
        (Vec::new(), None)
    }

    /// Takes a CLOSED. Returns the keys that it leaves uncovered, if the subscription was ours.
    pub fn lose(&mut self, id: &SubscriptionId) -> Option<Vec<PublicKey>> {
        self.0.iter_mut().find_map(|shard| {
            shard
                .asked
                .take_if(|(asked, _)| asked.id == *id)
                .map(|(asked, _)| asked)
                .or_else(|| shard.live.take_if(|live| live.id == *id))?;
            Some(shard.keys.iter().filter(|key| !shard.covers(key)).copied().collect())
        })
    }

    pub fn lose_all(&mut self) {
        for shard in &mut self.0 {
            (shard.live, shard.asked) = (None, None);
        }
    }
}

impl Shard {
    fn covers(&self, key: &PublicKey) -> bool {
        self.live.as_ref().is_some_and(|live| live.keys.contains(key))
    }

    fn is_behind(&self) -> bool {
        self.keys.iter().any(|key| !self.covers(key))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thousands_of_keys_take_a_bounded_number_of_subscriptions() {
        let mut shards = Shards::default();
        let taken =
            (0..10_000).filter(|_| shards.add(PublicKey::from_byte_array(rand::random()))).count();
        assert_eq!((taken, shards.requests().len()), (6400, 16));
        assert!(shards.requests().is_empty(), "nothing more is asked until the relay answers");
    }
}
