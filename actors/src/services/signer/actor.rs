//! The signer actor: listens on relays for every hosted key, and runs requests from both transports.

use std::sync::Arc;
use std::time::Duration;

use actix::prelude::*;
use foldhash::HashMap;
use futures_util::future::LocalBoxFuture;
use nostr::prelude::PublicKey;
use turnstr_protocol::Refusal;

use super::Bunker;
use super::pairing::relays_of;
use crate::base::clock;
use crate::base::supervisor::CriticalTask;
use crate::services::relay::{Listening, RelayNews, Role, weight};

const SWEEP_EVERY: Duration = Duration::from_secs(60);

type Work = Box<dyn FnOnce(Arc<Bunker>) -> LocalBoxFuture<'static, ()> + Send>;

#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Run(pub Work);

/// Reads anew which keys there are, and which relays their clients have chosen.
#[derive(Message)]
#[rtype(result = "Result<(), Refusal>")]
pub(super) struct ReloadKeys;

pub(super) struct SignerActor {
    bunker: Arc<Bunker>,
    listening: HashMap<PublicKey, Listening>,
    _critical: CriticalTask,
}

impl SignerActor {
    pub fn new(bunker: Arc<Bunker>, critical: CriticalTask) -> Self {
        Self { bunker, listening: HashMap::default(), _critical: critical }
    }

    fn sweep(&mut self, context: &mut Context<Self>) {
        let (bunker, now) = (self.bunker.clone(), clock::now());

        let idle: Vec<_> = bunker
            .keys
            .load()
            .all()
            .filter_map(|key| Some((key.pubkey(), now - key.session_timeout?.0)))
            .collect();
        context.spawn(
            async move { _ = bunker.store.write(move |tx| tx.expire_clients(&idle)).await }
                .into_actor(self),
        );
    }
}

impl Actor for SignerActor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.run_interval(SWEEP_EVERY, Self::sweep);
        let (mut changes, actor) =
            (self.bunker.store.mirror.signer_changes.subscribe(), context.address());
        actix::spawn(async move {
            while changes.changed().await.is_ok() {
                while let Ok(Err(_)) = actor.send(ReloadKeys).await {
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        });
    }
}

impl Handler<Run> for SignerActor {
    type Result = ();

    fn handle(&mut self, Run(work): Run, _: &mut Context<Self>) {
        actix::spawn(work(self.bunker.clone()));
    }
}

impl Handler<RelayNews> for SignerActor {
    type Result = ();

    fn handle(&mut self, heard: RelayNews, _: &mut Context<Self>) {
        let RelayNews::Event(arrival, event) = heard else { return };
        let holder = arrival.holder();
        let (Ok(place), bunker) = (self.bunker.enter(holder, weight(&event)), self.bunker.clone())
        else {
            return;
        };
        actix::spawn(async move {
            let _held = bunker.take_up(place);
            // A stale, repeated or unreadable event has nobody waiting for its answer.
            let _ = bunker.answer_on_relay(&event, arrival).await;
        });
    }
}

impl Handler<ReloadKeys> for SignerActor {
    type Result = AtomicResponse<Self, Result<(), Refusal>>;

    fn handle(&mut self, _: ReloadKeys, _: &mut Context<Self>) -> Self::Result {
        let store = self.bunker.store.clone();
        let read = async move {
            store.read(|tx| Ok((tx.created_keys()?, tx.pairings_with_relays()?))).await
        };
        AtomicResponse::new(Box::pin(read.into_actor(self).map(|read, actor, context| {
            let ((created, pairings), bunker) = (read?, &actor.bunker);
            let keys =
                Arc::new(bunker.keys.load().with_created(created, &bunker.vault, &bunker.settings));
            bunker.keys.store(keys.clone());
            let mut relays: HashMap<_, _> =
                keys.all().map(|key| (key.pubkey(), bunker.relays.offered())).collect();
            for pairing in &pairings {
                if let Some(urls) = relays.get_mut(&pairing.signer) {
                    urls.extend(
                        relays_of(pairing).filter(|url| !urls.contains(url)).collect::<Vec<_>>(),
                    );
                }
            }
            for (key, urls) in relays {
                let listen = || {
                    bunker.relays.listen(
                        key,
                        Role::HostedKey,
                        Vec::new(),
                        context.address().recipient(),
                    )
                };
                actor.listening.entry(key).or_insert_with(listen).move_to(urls);
            }
            Ok(())
        })))
    }
}
