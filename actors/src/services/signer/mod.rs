//! The hosted signer: a NIP-46 bunker for keys that the gateway keeps. It runs on a thread of its
//! own, so that signing never holds up an HTTP worker.

mod actor;
mod approval;
mod call;
mod dispatch;
mod keys;
mod operator;
mod pairing;

use std::sync::Arc;

use actix::prelude::*;
use arc_swap::ArcSwap;
use nostr::prelude::Event;
use turnstr_protocol::Refusal;
use turnstr_protocol::keys::master::SealingKey;
use turnstr_protocol::units::rate::Rate;
use turnstr_protocol::web::origin::Origin;

use self::actor::{Run, SignerActor};
pub use self::approval::{Decision, Question};
use self::keys::HostedKeys;
pub use self::keys::check;
pub use self::operator::{Info, PairingView};
use crate::base::bounds::{
    Budget, Claim, Holder, Quota, SIGNER_BYTES, SIGNER_REQUESTS, SharedRate,
};
use crate::base::common::Common;
use crate::base::error::StartError;
use crate::base::settings;
use crate::base::supervisor::stopping;
use crate::base::telemetry::{Audit, Caller, Mailbox, Metrics, Waiting};
use crate::services::relay::Relays;
use crate::state::ephemeral::Ephemeral;
use crate::state::store::Store;

pub struct Signer {
    actor: Addr<SignerActor>,
    bunker: Arc<Bunker>,
}

/// What the actor works with.
struct Bunker {
    keys: ArcSwap<HostedKeys>,
    vault: SealingKey,
    settings: settings::Signer,
    public_url: Origin,
    per_client: Quota,
    /// Far beyond `per_client`, requests are not even recorded.
    floods: Quota,
    /// How often one client may put a question to the owners.
    questions: Quota,
    /// Keys cost nothing, so unpaired clients also share these two.
    strangers: SharedRate,
    strangers_questions: SharedRate,
    new_accounts: SharedRate,
    under_way: Arc<Budget>,
    /// For approvals and answers in the ephemeral state.
    kept_bytes: Arc<Budget>,
    /// The same total, with shares of its own, so that large answers keep nobody from being asked.
    answer_bytes: Arc<Budget>,
    store: Arc<Store>,
    ephemeral: Arc<Ephemeral>,
    relays: Arc<Relays>,
    audit: Arc<Audit>,
    metrics: Arc<Metrics>,
    mailbox: Mailbox,
}

impl Signer {
    pub(crate) async fn start(
        common: &Common,
        store: &Arc<Store>,
        ephemeral: &Arc<Ephemeral>,
        relays: &Arc<Relays>,
    ) -> Result<Option<Self>, StartError> {
        let Common { config, master, metrics, audit, supervisor, .. } = common;
        let settings = &config.signer;
        if !settings.is_enabled() {
            return Ok(None);
        }
        let quota = |rate, message| Quota::new(rate, message, metrics.limited("signer"));
        let bunker = Arc::new(Bunker {
            keys: ArcSwap::from_pointee(
                HostedKeys::configured(settings, keys::identity(store, master).await?)
                    .map_err(StartError)?,
            ),
            vault: master.vault("hosted keys").map_err(StartError::from_any)?,
            settings: settings.clone(),
            public_url: config.public_url.clone(),
            per_client: quota(settings.per_client, "too many requests from this client; slow down"),
            questions: quota(
                Rate::per(20, 600),
                "too many requests from this client await approval",
            ),
            floods: quota(
                settings.per_client.map(|count| count.saturating_mul(10).max(200)),
                "far too many requests from this client; slow down",
            ),
            strangers: SharedRate::new(
                Rate::per(200, 1),
                quota(
                    Rate::per(50, 1),
                    "too many requests from unpaired clients; try again shortly",
                ),
            ),
            strangers_questions: SharedRate::new(
                Rate::per(60, 60),
                quota(Rate::per(20, 60), "too many requests await approval; try again shortly"),
            ),
            new_accounts: SharedRate::new(
                settings.create_account_rate,
                quota(
                    settings.create_account_rate.map(|count| (count / 2).max(3)),
                    "too many accounts have been created of late; try again later",
                ),
            ),
            under_way: metrics.budget("requests to the signer under way", SIGNER_REQUESTS, 8),
            kept_bytes: metrics.budget("requests awaiting approval", SIGNER_BYTES, 16),
            answer_bytes: metrics.budget("answers kept", SIGNER_BYTES, 16),
            store: store.clone(),
            ephemeral: ephemeral.clone(),
            relays: relays.clone(),
            audit: audit.clone(),
            metrics: metrics.clone(),
            mailbox: metrics.mailbox("signer"),
        });
        let actor = SignerActor::new(bunker.clone(), supervisor.critical("signer"));
        let signer = Self {
            actor: SignerActor::start_in_arbiter(&Arbiter::new().handle(), |_| actor),
            bunker,
        };
        signer.reload_keys().await.map_err(StartError::from_any)?;
        Ok(Some(signer))
    }

    /// Answers a request that came over HTTP.
    pub async fn request(&self, caller: &Caller, event: Event) -> Result<Event, Refusal> {
        let (event, caller) = (self.bunker.relays.verifier().verify(event).await?, caller.clone());
        self.run(caller.holder(), async move |bunker| bunker.answer_directly(&caller, &event).await)
            .await
    }

    /// Returns the fill of the fullest quota.
    pub(crate) fn sweep(&self) -> usize {
        let Bunker {
            per_client,
            floods,
            questions,
            strangers,
            strangers_questions,
            new_accounts,
            ..
        } = &*self.bunker;
        let shared = [strangers, strangers_questions, new_accounts].map(SharedRate::sweep);
        [per_client, floods, questions]
            .map(Quota::sweep)
            .into_iter()
            .chain(shared)
            .max()
            .unwrap_or(0)
    }

    /// Returns once the actor listens for every key, on every relay, that the database now names.
    async fn reload_keys(&self) -> Result<(), Refusal> {
        self.actor.send(actor::ReloadKeys).await.map_err(stopping)?
    }

    /// Does `work` on the signer's thread.
    async fn run<T: Send + 'static>(
        &self,
        holder: Holder,
        work: impl AsyncFnOnce(Arc<Bunker>) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (place, (reply, outcome)) =
            (self.bunker.enter(holder, 1)?, tokio::sync::oneshot::channel());
        self.actor.do_send(Run(Box::new(move |bunker| {
            Box::pin(async move {
                let _held = bunker.take_up(place);
                let _ = reply.send(work(bunker).await);
            })
        })));
        outcome.await.map_err(stopping)?
    }
}

/// A request's place among those under way.
struct QueueSlot {
    slot: Claim,
    waiting: Waiting,
}

impl Bunker {
    fn enter(&self, holder: Holder, weight: usize) -> Result<QueueSlot, Refusal> {
        let slot =
            self.under_way.claim(&[holder], weight).inspect_err(|_| self.mailbox.shed.inc())?;
        Ok(QueueSlot { slot, waiting: self.mailbox.enter() })
    }

    /// A request keeps its place until it is answered.
    fn take_up(&self, QueueSlot { slot, waiting }: QueueSlot) -> QueueSlot {
        self.mailbox.leave(waiting);
        QueueSlot { slot, waiting: self.mailbox.enter() }
    }
}
