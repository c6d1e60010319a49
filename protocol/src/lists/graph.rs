//! The newest lists of one source, and the members that follow from them. Only a newer list, a deletion
//! or an expiry takes anyone away, so the order in which events come does not matter.

use std::cmp::Reverse;

use foldhash::HashMap;
use nostr::prelude::{EventId, PublicKey};

use super::filter::Want;
use super::{Address, DELETION, FOLLOWS, Heading, ListEvent, RELAY_LIST};
use crate::Unix;
use crate::relay::RelayUrl;

/// A list dated further ahead would mask every later edit.
const MAX_AHEAD: u64 = 900;
/// At the second hop: the lists that are read, their entries in all, and the keys that they add.
const MAX_LISTS: usize = 5000;
const MAX_EDGES: usize = 2_000_000;
const MAX_TRUSTED: usize = 500_000;

/// What an event is kept as. Each author has one of each at most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    List,
    /// A deletion of all versions up to its own date.
    DeletionByAddress,
    DeletionById,
    Relays,
}

/// An event to store, in place of one of the same author and role that has a lower rank, or the
/// same and a higher `id`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kept {
    pub role: Role,
    pub rank: Unix,
    pub id: EventId,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Taken {
    /// In no role if it changed nothing.
    As(Vec<Kept>),
    /// It may be offered again at this time.
    NotBefore(Unix),
}

/// The greater wins: the newest, and on a tie the lowest id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Version(Unix, Reverse<EventId>);

impl Version {
    fn of(heading: &Heading) -> Self {
        Self(heading.created_at, Reverse(heading.id))
    }
}

/// What is known of one author's list.
#[derive(Default)]
struct Slot {
    version: Option<Version>,
    keys: Box<[PublicKey]>,
    expires_at: Unix,
    is_deleted_by_id: bool,
    deleted_through: Option<Unix>,
    /// Of the longest event that has been kept.
    bytes: usize,
}

impl Slot {
    fn keys(&self, now: Unix) -> &[PublicKey] {
        let is_deleted =
            self.is_deleted_by_id || self.version.map(|version| version.0) <= self.deleted_through;
        if is_deleted || now >= self.expires_at { &[] } else { &self.keys }
    }

    fn take(&mut self, address: &Address, event: &ListEvent) -> Vec<Kept> {
        let (version, dated) = (Some(Version::of(&event.heading)), event.heading.created_at);
        let mut kept = Vec::new();
        if event.is_at(address) && version > self.version {
            *self = Self {
                version,
                keys: event.keys(),
                expires_at: event.expires_at(),
                is_deleted_by_id: false,
                ..*self
            };
            kept.push(Kept { role: Role::List, rank: dated, id: event.heading.id });
        }
        if event.heading.kind != DELETION {
            return kept;
        }
        let name = address.to_string();
        let is_named =
            |tag: &str| tag == name || (address.d.is_none() && Some(tag) == name.strip_suffix(':'));
        if event.values("a").any(is_named) && Some(dated) > self.deleted_through {
            self.deleted_through = Some(dated);
            kept.push(Kept { role: Role::DeletionByAddress, rank: dated, id: event.heading.id });
        }
        if let Some(Version(rank, Reverse(id))) = self.version.filter(|_| !self.is_deleted_by_id)
            && event
                .values("e")
                .any(|named| EventId::from_hex(named).is_ok_and(|named| named == id))
        {
            self.is_deleted_by_id = true;
            kept.push(Kept { role: Role::DeletionById, rank, id });
        }
        kept
    }

    /// In entries. Anything else in its events counts too, as they are stored whole.
    fn weight(&self) -> usize {
        self.keys.len().max(self.bytes / 128)
    }

    fn want(&self, address: Address, is_one_of_many: bool) -> Want {
        Want { address, id: self.version.map(|version| version.1.0), is_one_of_many }
    }
}

/// How the second hop has changed.
pub struct Realigned {
    pub new: Vec<PublicKey>,
    pub unfollowed: Vec<PublicKey>,
    /// Their lists are no longer kept.
    pub too_long: Vec<PublicKey>,
}

pub struct Graph {
    address: Address,
    min_followers: Option<u32>,
    root: Slot,
    /// For a web of trust, the follow lists of the keys in `root`.
    followed: HashMap<PublicKey, Slot>,
    relays: Option<(Version, Vec<RelayUrl>)>,
}

impl Graph {
    pub fn new(address: Address, min_followers: Option<u32>) -> Self {
        Self {
            address,
            min_followers,
            root: Slot::default(),
            followed: HashMap::default(),
            relays: None,
        }
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn author(&self) -> PublicKey {
        self.address.author
    }

    /// Whether the source has ever said anything. Silence looks the same as a missing list.
    pub fn is_loaded(&self) -> bool {
        self.root.version.is_some() || self.root.deleted_through.is_some()
    }

    /// The relays that the author writes to.
    pub fn relays(&self) -> &[RelayUrl] {
        self.relays.as_ref().map_or(&[], |(_, relays)| relays)
    }

    /// Whether an event claims to be the source's list as it stands.
    pub fn is_current(&self, heading: &Heading) -> bool {
        heading.pubkey == self.author() && Some(Version::of(heading)) == self.root.version
    }

    /// Whether it is the source's own deletion, where that is why there is no list to hear.
    pub fn confirms_deletion(&self, event: &ListEvent, now: Unix) -> bool {
        (event.heading.pubkey, event.heading.kind) == (self.author(), DELETION)
            && self.is_loaded()
            && self.root.keys(now).is_empty()
    }

    /// Whether an event could change anything, and so is worth verifying.
    pub fn could_use(&self, heading: &Heading) -> bool {
        let (is_root, version) = (heading.pubkey == self.author(), Some(Version::of(heading)));
        let Some(slot) =
            (if is_root { Some(&self.root) } else { self.followed.get(&heading.pubkey) })
        else {
            return false;
        };
        match heading.kind {
            DELETION => true,
            RELAY_LIST => is_root && version > self.relays.as_ref().map(|(known, _)| *known),
            kind => kind == self.address.kind && version > slot.version,
        }
    }

    pub fn take(&mut self, event: &ListEvent, now: Unix) -> Taken {
        let Heading { pubkey, created_at, kind, .. } = event.heading;
        if !self.could_use(&event.heading) {
            return Taken::As(Vec::new());
        }
        if created_at > now + MAX_AHEAD {
            return Taken::NotBefore(created_at - MAX_AHEAD);
        }
        if kind == RELAY_LIST {
            self.relays = Some((Version::of(&event.heading), event.write_relays()));
            return Taken::As(vec![Kept {
                role: Role::Relays,
                rank: created_at,
                id: event.heading.id,
            }]);
        }
        Taken::As(match self.followed.get_mut(&pubkey) {
            Some(slot) => {
                let kept = slot.take(&Address::plain(FOLLOWS, pubkey), event);
                if !kept.is_empty() {
                    slot.bytes = slot.bytes.max(event.text.len());
                }
                kept
            }
            None => self.root.take(&self.address, event),
        })
    }

    /// Brings the second hop in line with the first.
    pub fn realign(&mut self, now: Unix) -> Realigned {
        let listed = if self.min_followers.is_some() { self.root.keys(now) } else { &[] };
        let listed = listed.get(..MAX_LISTS).unwrap_or(listed);
        let unfollowed =
            self.followed.extract_if(|author, _| listed.binary_search(author).is_err());
        let (unfollowed, mut too_long) =
            (unfollowed.map(|(author, _)| author).collect(), Vec::new());
        let is_new = |author: &&PublicKey| {
            **author != self.address.author && !self.followed.contains_key(author)
        };
        let new: Vec<_> = listed.iter().filter(is_new).copied().collect();
        self.followed.extend(new.iter().map(|author| (*author, Slot::default())));
        // Past the bound the longest lists go, so that no one list pushes out many.
        let mut edges: usize = self.followed.values().map(Slot::weight).sum();
        while edges > MAX_EDGES
            && let Some((author, longest)) =
                self.followed.iter_mut().max_by_key(|(author, slot)| (slot.weight(), **author))
        {
            edges -= longest.weight();
            (longest.keys, longest.bytes) = (Box::default(), 0);
            too_long.push(*author);
        }
        Realigned { new, unfollowed, too_long }
    }

    /// What to ask relays for, the most urgent first.
    pub fn wants(&self) -> Vec<Want> {
        let mut followed: Vec<_> = self
            .followed
            .iter()
            .map(|(author, slot)| slot.want(Address::plain(FOLLOWS, *author), true))
            .collect();
        followed.sort_by_key(|want| want.address.author);
        let own = [
            self.root.want(self.address.clone(), false),
            Want::of(Address::plain(RELAY_LIST, self.author())),
        ];
        own.into_iter().chain(followed).collect()
    }

    pub fn next_expiry(&self, now: Unix) -> Option<Unix> {
        self.followed
            .values()
            .chain([&self.root])
            .map(|slot| slot.expires_at)
            .filter(|&at| now < at && at < Unix::MAX)
            .min()
    }

    /// In order, each once.
    pub fn members(&self, now: Unix) -> Vec<PublicKey> {
        let mut followers = HashMap::<_, u32>::default();
        for key in self.second_hop(now).flat_map(|(_, keys)| keys) {
            *followers.entry(key).or_default() += 1;
        }
        let mut least = self.min_followers.unwrap_or(1);
        while followers.values().filter(|&&count| count >= least).count() > MAX_TRUSTED {
            least += 1;
        }
        let trusted =
            followers.into_iter().filter(|(_, count)| *count >= least).map(|(key, _)| key);
        let author = (self.address.kind == FOLLOWS).then_some(&self.address.author);
        let mut members: Vec<_> =
            trusted.chain(self.root.keys(now)).chain(author).copied().collect();
        members.sort_unstable();
        members.dedup();
        members
    }

    /// The authors whose lists make `key` a member: the source's own, or else those at the second hop.
    pub fn through(&self, key: &PublicKey, now: Unix) -> Vec<PublicKey> {
        if self.root.keys(now).binary_search(key).is_ok() || *key == self.author() {
            return vec![self.author()];
        }
        let mut authors: Vec<_> = self
            .second_hop(now)
            .filter(|(_, keys)| keys.binary_search(key).is_ok())
            .map(|(author, _)| *author)
            .collect();
        authors.sort_unstable();
        authors
    }

    fn second_hop(&self, now: Unix) -> impl Iterator<Item = (&PublicKey, &[PublicKey])> {
        let listed = self.root.keys(now);
        let followed =
            self.followed.iter().filter(move |(author, _)| listed.binary_search(author).is_ok());
        followed.map(move |(author, slot)| (author, slot.keys(now)))
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    fn key(number: usize) -> PublicKey {
        let mut bytes = [0; 32];
        bytes[24..].copy_from_slice(&(number as u64).to_be_bytes());
        PublicKey::from_byte_array(bytes)
    }

    fn list(numbers: Range<usize>) -> Slot {
        Slot {
            version: Some(Version(1, Reverse(EventId::from_byte_array([0; 32])))),
            keys: numbers.map(key).collect(),
            expires_at: Unix::MAX,
            ..Slot::default()
        }
    }

    /// Key 0 follows keys 1, 2 and so on, whose lists these are.
    fn web(lists: Vec<Slot>) -> Graph {
        let mut graph = Graph::new(Address::plain(FOLLOWS, key(0)), Some(1));
        graph.root = list(1..lists.len() + 1);
        graph.followed = (1..).map(key).zip(lists).collect();
        graph
    }

    #[test]
    fn past_the_bound_on_entries_only_the_longest_list_goes() {
        let weighing = |entries: usize, numbers| Slot { bytes: entries * 128, ..list(numbers) };
        for (excess, too_long) in [(0, vec![]), (1, vec![key(1)])] {
            let mut graph =
                web(vec![weighing(MAX_EDGES - 5, 10..11), weighing(5 + excess, 11..12)]);
            assert_eq!(graph.realign(0).too_long, too_long);
            let members = graph.members(0);
            assert_eq!(members.contains(&key(10)), excess == 0);
            assert!(members.contains(&key(11)));
        }
    }

    #[test]
    fn past_the_bound_on_members_the_least_followed_go() {
        let graph = web(vec![list(10..11 + MAX_TRUSTED), list(10..11)]);
        assert_eq!(graph.members(0), [0, 1, 2, 10].map(key));
        assert_eq!(web(vec![list(10..10 + MAX_TRUSTED)]).members(0).len(), MAX_TRUSTED + 2);
    }

    #[test]
    fn lists_go_until_the_rest_fit() {
        let heavy = || Slot { bytes: (MAX_EDGES / 2 + 1) * 128, ..list(10..11) };
        assert_eq!(web(vec![heavy(), heavy(), heavy()]).realign(0).too_long.len(), 2);
    }

    #[test]
    fn a_followed_list_weighs_as_its_whole_event() {
        let signer = crate::testing::keys(2);
        let event = crate::proof::event::Template::new(FOLLOWS, 1, &[], "a".repeat(12_800));
        let event = ListEvent::verify(&event.sign(&signer).unwrap().as_json()).unwrap();
        let mut graph = web(Vec::new());
        graph.followed.insert(signer.public_key(), Slot::default());
        graph.take(&event, 1);
        assert!(graph.followed[&signer.public_key()].weight() >= 100);
    }
}
