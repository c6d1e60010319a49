//! The hosted signer: a NIP-46 bunker for keys that the gateway keeps. It runs on a thread of its
//! own, so that signing never holds up an HTTP worker.

mod actor;
mod approval;
mod dispatch;
mod keys;
mod operator;
mod pairing;

use std::sync::Arc;

use actix::prelude::*;
use arc_swap::ArcSwap;
use governor::DefaultDirectRateLimiter;
use nostr::prelude::Event;
use turnstr_protocol::master::{MasterKey, Vault};
use turnstr_protocol::origin::Origin;
use turnstr_protocol::rate::Rate;
use turnstr_protocol::{Code, Refusal};

use self::actor::{Run, SignerActor};
pub use self::approval::{Decision, Question};
use self::keys::Vaulted;
pub use self::operator::{Info, PairingView};
use crate::board::Board;
use crate::limiter::{self, Quota};
use crate::observe::{Audit, Caller, Mailbox, Metrics, Waiting};
use crate::relay::Relays;
use crate::store::Store;
use crate::vital::{Halt, stopping};
use crate::{Config, StartError, settings};

const MAX_UNDER_WAY: i64 = 1024;

pub struct Signer {
    actor: Addr<SignerActor>,
    bunker: Arc<Bunker>,
}

/// What the actor works with.
struct Bunker {
    keys: ArcSwap<Vaulted>,
    vault: Vault,
    settings: settings::Signer,
    public_url: Origin,
    per_client: Quota,
    /// How often one client may put a question to the owners.
    questions: Quota,
    /// Keys cost nothing, so unpaired clients also share these two.
    strangers: Option<DefaultDirectRateLimiter>,
    strangers_questions: Option<DefaultDirectRateLimiter>,
    new_accounts: Option<DefaultDirectRateLimiter>,
    store: Arc<Store>,
    board: Arc<Board>,
    relays: Arc<Relays>,
    audit: Arc<Audit>,
    metrics: Arc<Metrics>,
    mailbox: Mailbox,
}

impl Signer {
    pub(crate) async fn start(
        config: &Config,
        master: &MasterKey,
        (store, board, relays): (&Arc<Store>, &Arc<Board>, &Arc<Relays>),
        audit: &Arc<Audit>,
        metrics: &Arc<Metrics>,
        halt: &Halt,
    ) -> Result<Option<Self>, StartError> {
        let settings = &config.signer;
        if !settings.is_enabled() {
            return Ok(None);
        }
        let quota = |rate, message| Quota::new(rate, message, metrics.limited("signer"));
        let bunker = Arc::new(Bunker {
            keys: ArcSwap::from_pointee(Vaulted::configured(settings, master).map_err(StartError)?),
            vault: master.vault("hosted keys").map_err(StartError::from_any)?,
            settings: settings.clone(),
            public_url: config.public_url.clone(),
            per_client: quota(settings.per_client, "too many requests from this client; slow down"),
            questions: quota(
                Rate::per(20, 600),
                "too many requests from this client await approval",
            ),
            strangers: limiter::single(Rate::per(200, 1)),
            strangers_questions: limiter::single(Rate::per(60, 60)),
            new_accounts: limiter::single(settings.create_account_rate),
            store: store.clone(),
            board: board.clone(),
            relays: relays.clone(),
            audit: audit.clone(),
            metrics: metrics.clone(),
            mailbox: metrics.mailbox("signer"),
        });
        let actor = SignerActor::new(bunker.clone(), halt.vital("signer"));
        let signer = Self {
            actor: SignerActor::start_in_arbiter(&Arbiter::new().handle(), |_| actor),
            bunker,
        };
        signer.tune().await.map_err(StartError::from_any)?;
        Ok(Some(signer))
    }

    /// Answers a request that came over HTTP.
    pub async fn request(&self, caller: &Caller, event: Event) -> Result<Event, Refusal> {
        let (event, caller) = (self.bunker.relays.verifier().verify(event).await?, caller.clone());
        self.run(async move |bunker| bunker.answer_directly(&caller, &event).await).await
    }

    /// Returns the fill of the fuller quota.
    pub(crate) fn sweep(&self) -> usize {
        self.bunker.per_client.sweep().max(self.bunker.questions.sweep())
    }

    /// Returns once the actor listens for every key, on every relay, that the database now names.
    async fn tune(&self) -> Result<(), Refusal> {
        self.actor.send(actor::Tune).await.map_err(stopping)?
    }

    /// Does `work` on the signer's thread.
    async fn run<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(Arc<Bunker>) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (waiting, (reply, outcome)) = (self.bunker.enter()?, tokio::sync::oneshot::channel());
        self.actor.do_send(Run(Box::new(move |bunker| {
            Box::pin(async move {
                let _held = bunker.take_up(waiting);
                let _ = reply.send(work(bunker).await);
            })
        })));
        outcome.await.map_err(stopping)?
    }
}

impl Bunker {
    fn enter(&self) -> Result<Waiting, Refusal> {
        if self.mailbox.depth.get() < MAX_UNDER_WAY {
            return Ok(self.mailbox.enter());
        }
        self.mailbox.shed.inc();
        Err(Code::Overloaded.because("the signer has too much to do; try again shortly"))
    }

    /// A request keeps a place in the count until it is answered.
    fn take_up(&self, waiting: Waiting) -> Waiting {
        self.mailbox.leave(waiting);
        self.mailbox.enter()
    }
}
