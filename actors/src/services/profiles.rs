//! The profile actor: looks up kind 0 events and checks NIP-05 claims, off every request's path.
//!
//! Only keys with an account are looked up, each at most once in `profiles.ttl`, and each relay
//! gets at most one request a second. So no stranger can make it flood a relay.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use actix::prelude::*;
use foldhash::HashMap;
use futures_util::future::join_all;
use nostr::prelude::{Event, Kind, PublicKey};
use turnstr_protocol::Unix;
use turnstr_protocol::people::nip05::Address;
use turnstr_protocol::people::profile::Profile;

use crate::base::bounds::{Budget, Claim, Holder, WANTED_PROFILES};
use crate::base::clock;
use crate::base::common::Common;
use crate::base::net::nip05_directory;
use crate::base::supervisor::CriticalTask;
use crate::base::telemetry::{Mailbox, Waiting};
use crate::services::relay::Relays;
use crate::state::store::{KeyRecord, Store};

const BATCH: usize = 100;
const PACE: Duration = Duration::from_secs(1);

/// An event dated further ahead than this would shut out every later one.
const MAX_AHEAD: u64 = 900;

#[derive(Message)]
#[rtype(result = "()")]
struct Want(PublicKey, Claim, Waiting);

/// The way to the actor, which runs only if there are relays to ask.
pub(crate) struct Profiles {
    actor: Option<Addr<ProfileActor>>,
    budget: Arc<Budget>,
    mailbox: Mailbox,
    ttl: u64,
}

struct ProfileActor {
    queue: VecDeque<PublicKey>,
    /// The queue, and the batch under way.
    wanted: HashMap<PublicKey, Claim>,
    is_busy: bool,
    source: Arc<Source>,
    mailbox: Mailbox,
    _critical: CriticalTask,
}

struct Source {
    relays: Arc<Relays>,
    store: Arc<Store>,
    timeout: Duration,
}

impl Profiles {
    pub fn start(
        common: &Common,
        relays: &Arc<Relays>,
        store: &Arc<Store>,
        arbiter: &ArbiterHandle,
    ) -> Self {
        let Common { config, metrics, supervisor, .. } = common;
        let mailbox = metrics.mailbox("profile");
        let budget = metrics.budget("profiles to look up", WANTED_PROFILES, 20);
        let actor = relays.has_profiles().then(|| {
            let source = Arc::new(Source {
                relays: relays.clone(),
                store: store.clone(),
                timeout: config.relays.timeout.0,
            });
            let actor = ProfileActor {
                queue: VecDeque::new(),
                wanted: HashMap::default(),
                is_busy: false,
                source,
                mailbox: mailbox.clone(),
                _critical: supervisor.critical("profile"),
            };
            ProfileActor::start_in_arbiter(arbiter, |_| actor)
        });
        Self { actor, budget, mailbox, ttl: config.profiles.ttl.secs() }
    }

    /// Has the profile of an account's key looked up, unless `stored` is recent.
    pub fn refresh(&self, pubkey: PublicKey, stored: Option<&KeyRecord>, asker: Holder) {
        let Some(actor) = &self.actor else { return };
        if stored.is_some_and(|key| clock::now().unix() < key.profile_checked_at + self.ttl) {
            return;
        }
        match self.budget.slot(asker) {
            Ok(slot) => actor.do_send(Want(pubkey, slot, self.mailbox.enter())),
            Err(_) => self.mailbox.shed.inc(),
        }
    }
}

impl Actor for ProfileActor {
    type Context = Context<Self>;
}

impl Handler<Want> for ProfileActor {
    type Result = ();

    fn handle(&mut self, Want(pubkey, slot, waiting): Want, context: &mut Context<Self>) {
        self.mailbox.leave(waiting);
        if let Entry::Vacant(entry) = self.wanted.entry(pubkey) {
            entry.insert(slot);
            self.queue.push_back(pubkey);
            self.next_batch(context);
        }
    }
}

impl ProfileActor {
    fn next_batch(&mut self, context: &mut Context<Self>) {
        if self.is_busy || self.queue.is_empty() {
            return;
        }
        self.is_busy = true;
        let (source, batch) = (
            self.source.clone(),
            self.queue.drain(..BATCH.min(self.queue.len())).collect::<Vec<_>>(),
        );
        let round = async move {
            tokio::join!(source.look_up(&batch), tokio::time::sleep(PACE));
            batch
        };
        context.spawn(round.into_actor(self).map(|batch, actor, context| {
            for key in &batch {
                actor.wanted.remove(key);
            }
            actor.is_busy = false;
            actor.next_batch(context);
        }));
    }
}

impl Source {
    async fn look_up(&self, keys: &[PublicKey]) {
        let Some(mut events) = self.relays.profiles(keys).await else { return };
        events.retain(|event| {
            event.kind == Kind::Metadata
                && event.created_at.as_secs() <= clock::now().unix() + MAX_AHEAD
        });
        events.sort_by_key(|event| std::cmp::Reverse(event.created_at));
        let events = &events;
        let save = |&key: &PublicKey| async move {
            let found = self.newest(key, events).await;
            let _ = self
                .store
                .write(move |tx| tx.save_profile(key, found.as_ref(), clock::now().unix()))
                .await;
        };
        // All at once, so that slow NIP-05 domains hold a batch up for one time-out at most.
        join_all(keys.iter().map(save)).await;
    }

    async fn newest(&self, key: PublicKey, events: &[Event]) -> Option<(Profile, Unix)> {
        for event in events.iter().filter(|event| event.pubkey == key) {
            let Ok(event) = self.relays.verifier().verify(event.clone()).await else { continue };
            let mut profile = Profile::parse(&event.content);
            if !self.is_confirmed(key, profile.nip05.as_deref()).await.unwrap_or(false) {
                profile.nip05 = None;
            }
            return Some((profile, event.created_at.as_secs()));
        }
        None
    }

    async fn is_confirmed(&self, key: PublicKey, claim: Option<&str>) -> Option<bool> {
        let address = Address::parse(claim?).ok()?;
        let directory = nip05_directory(&address, &address.name, self.relays.reach(), self.timeout)
            .await
            .ok()?;
        Some(directory.key(&address.name)? == key)
    }
}
