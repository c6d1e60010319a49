//! One login, from pairing to signature. It runs on the thread of the worker that started it.

use std::sync::Arc;
use std::time::Duration;

use actix::prelude::*;
use nostr::prelude::PublicKey;
use tokio::sync::oneshot;
use turnstr_protocol::nip46::handshake::{Handshake, Step};
use turnstr_protocol::nip46::party::{CachingParty, Party};
use turnstr_protocol::nip46::{Message as Rpc, Outcome, Request};
use turnstr_protocol::proof::challenge::Purpose;
use turnstr_protocol::proof::event::VerifiedEvent;
use turnstr_protocol::relay::{MAX_RELAYS, RelayUrl};
use turnstr_protocol::{Code, Refusal};

use super::request::PendingRequest;
use super::{Goal, Progress, RemoteLogins, Stage};
use crate::base::bounds::{Claim, Holder};
use crate::services::challenge::{Issued, Wanted};
use crate::services::relay::{Listening, RelayNews, Role};
use crate::state::ephemeral::Key;

/// How long a QR code waits for slow relays, once one is ready.
const STRAGGLERS: Duration = Duration::from_millis(1500);
/// How long the key is listened for after the end, so that the signer's last answer is carried.
const LINGER: Duration = Duration::from_secs(3);

pub(super) struct Setup {
    pub logins: Arc<RemoteLogins>,
    pub progress: Key,
    /// A notice under this key cancels the login.
    pub cancel: Key,
    /// Made for this login alone.
    pub party: CachingParty,
    pub relays: Vec<RelayUrl>,
    pub user: Option<PublicKey>,
    pub goal: Goal,
    pub lifetime: Duration,
    /// The address that started it.
    pub holder: Holder,
    pub _slot: Claim,
}

pub(super) struct RemoteLoginActor {
    pub setup: Setup,
    pub handshake: Handshake,
    pub asking: PendingRequest,
    /// How each relay stands, once it has said.
    states: Vec<Option<Result<(), Refusal>>>,
    listening: Option<Listening>,
    /// Tells the request that started this to show its QR code.
    shown: Option<oneshot::Sender<Result<(), Refusal>>>,
    deadline: SpawnHandle,
    auth_url: Option<String>,
    is_paired: bool,
    is_over: bool,
}

impl Actor for RemoteLoginActor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        let Setup { logins, party, relays, holder, .. } = &self.setup;
        self.listening = Some(logins.relays.listen(
            party.keys().public_key(),
            Role::Login(*holder),
            relays.clone(),
            context.address().recipient(),
        ));
        context.run_later(logins.config.relays.timeout.0, Self::check_relays);
        self.count("started");
        self.restart_deadline(context);
        self.next_request(context);
        let mut cancellation = self.setup.logins.ephemeral.notices.watch(self.setup.cancel);
        let cancelled = async move { cancellation.changed().await };
        context.spawn(cancelled.into_actor(self).map(|(), login, context| login.abandon(context)));
    }
}

impl Handler<RelayNews> for RemoteLoginActor {
    type Result = ();

    fn handle(&mut self, heard: RelayNews, context: &mut Context<Self>) {
        match heard {
            _ if self.is_over => {}
            RelayNews::Ready(relay) => self.note(&relay, Ok(()), context),
            RelayNews::Down(relay, fault) => self.note(&relay, Err(fault), context),
            RelayNews::Event(_, event) => self
                .on_message(&event, context)
                .unwrap_or_else(|refusal| self.fail(refusal, context)),
        }
    }
}

impl RemoteLoginActor {
    pub fn new(
        setup: Setup,
        handshake: Handshake,
        shown: Option<oneshot::Sender<Result<(), Refusal>>>,
    ) -> Self {
        Self {
            states: vec![None; setup.relays.len()],
            setup,
            handshake,
            listening: None,
            shown,
            asking: PendingRequest::new(),
            deadline: SpawnHandle::default(),
            auth_url: None,
            is_paired: false,
            is_over: false,
        }
    }

    fn note(&mut self, relay: &RelayUrl, state: Result<(), Refusal>, context: &mut Context<Self>) {
        let Some((_, slot)) =
            self.setup.relays.iter().zip(&mut self.states).find(|(url, _)| *url == relay)
        else {
            return;
        };
        let is_ready = state.is_ok();
        // An answer may have gone by while the relay was away.
        if matches!(slot.replace(state), Some(Err(_)))
            && is_ready
            && self.handshake.has_heard_signer()
        {
            self.ask_again(context);
        }
        if self
            .states
            .iter()
            .all(|state| matches!(state, Some(Err(fault)) if fault.code == Code::RelayRefused))
        {
            self.check_relays(context);
        } else if self.is_reachable() && self.states.iter().all(Option::is_some) {
            self.show(context);
        } else if is_ready && self.shown.is_some() {
            context.run_later(STRAGGLERS, Self::show);
        }
    }

    fn is_reachable(&self) -> bool {
        self.states.iter().any(|state| matches!(state, Some(Ok(()))))
    }

    fn show(&mut self, context: &mut Context<Self>) {
        if self.shown.take().is_some_and(|shown| shown.send(Ok(())).is_err()) {
            self.abandon(context);
        }
    }

    fn check_relays(&mut self, context: &mut Context<Self>) {
        if self.is_over || self.is_reachable() || self.handshake.has_heard_signer() {
            return self.show(context);
        }
        self.fail(self.unreachable(), context);
    }

    fn unreachable(&self) -> Refusal {
        let faults = || {
            self.states.iter().map(|state| state.as_ref().and_then(|state| state.as_ref().err()))
        };
        let reasons = self.setup.relays.iter().zip(faults()).map(|(url, fault)| {
            format!("{url} ({})", fault.map_or("it did not answer", |fault| &fault.message))
        });
        let is_refused =
            faults().all(|fault| fault.is_some_and(|fault| fault.code == Code::RelayRefused));
        let code = if is_refused { Code::RelayRefused } else { Code::RelayUnreachable };
        code.because(format!("no relay could be used: {}", reasons.collect::<Vec<_>>().join(", ")))
    }

    fn on_message(
        &mut self,
        event: &VerifiedEvent,
        context: &mut Context<Self>,
    ) -> Result<(), Refusal> {
        let signers = self.handshake.signers();
        let is_expected = signers.is_empty() || signers.contains(&event.pubkey);
        let Some(Ok((message, cipher))) = is_expected.then(|| Rpc::open(event, &self.setup.party))
        else {
            return Ok(());
        };
        match self.handshake.on_message(event.pubkey, cipher, message)? {
            Step::Nothing => {}
            Step::AuthUrl(url) => {
                // Asking again would open another prompt.
                self.stop_asking(context);
                if self.auth_url.replace(url.clone()).as_ref() != Some(&url) {
                    self.post(Progress::AuthUrl(url), context);
                }
            }
            Step::Listening(probe) => self.hear_probe(probe, context),
            Step::Relays(urls) => self.add_relays(urls),
            Step::Paired(to_ack) => {
                self.is_paired = true;
                if let Some(id) = to_ack {
                    self.send(&Rpc::Response(id, Outcome::Result("ack".into())));
                }
                self.count("paired");
                self.restart_deadline(context);
                self.post(Progress::Pending(Stage::Signing), context);
                let switch = self.handshake.switch_relays();
                self.send(&Rpc::Request(switch));
                self.next_request(context);
            }
            Step::Identified(user) => {
                self.count("identified");
                if self.setup.user.is_some_and(|wanted| wanted != user) {
                    return Err(Code::Forbidden
                        .because("the signer holds another key than the one that was chosen"));
                }
                self.handshake.ask_to_sign(self.template(user), &user);
                self.next_request(context);
            }
            Step::Signed(event) => {
                self.count("signed");
                self.finish(
                    Progress::Signed { event, is_login: matches!(self.setup.goal, Goal::Login(_)) },
                    context,
                );
            }
        }
        Ok(())
    }

    /// The challenge is bound to the key that the signer claims, so no other can answer it.
    fn template(&self, user: PublicKey) -> turnstr_protocol::proof::event::Template {
        let RemoteLogins { config, issuer, rulebook, .. } = &*self.setup.logins;
        let app = match &self.setup.goal {
            Goal::Sign(template) => return template.clone(),
            Goal::Login(app) => app.clone(),
        };
        let ttl = config.login.challenge_ttl.secs() + config.login.approval_timeout.secs();
        let wanted = Wanted { purpose: Purpose::Login, pubkey: Some(user), app, ttl };
        Issued::new(wanted, issuer).template(config, &rulebook.current().policy)
    }

    fn next_request(&mut self, context: &mut Context<Self>) {
        self.auth_url = None;
        if let Some(listening) = &self.listening {
            listening.expect_authors(self.handshake.signers());
        }
        self.ask(context);
    }

    /// The old relays stay while there is room, as an answer may be on its way there.
    fn add_relays(&mut self, urls: Vec<RelayUrl>) {
        let Setup { logins, party, relays, lifetime, .. } = &mut self.setup;
        let mut fresh = logins.relays.dialable(urls).unwrap_or_default();
        fresh.retain(|url| !relays.contains(url));
        if fresh.is_empty() {
            return;
        }
        self.states.splice(..0, vec![None; fresh.len()]);
        self.states.truncate(MAX_RELAYS);
        relays.splice(..0, fresh.clone());
        relays.truncate(MAX_RELAYS);
        if let Some(listening) = &mut self.listening {
            listening.move_to(relays.clone());
        }
        let (logins, key, lifetime) = (logins.clone(), party.keys().public_key(), *lifetime);
        actix::spawn(async move { logins.relays.announce(&key, &fresh, lifetime).await });
        self.repeat();
    }

    /// Ends a login that nobody waits for any more, and leaves nothing stored.
    fn abandon(&mut self, context: &mut Context<Self>) {
        let (ephemeral, key) = (self.setup.logins.ephemeral.clone(), self.setup.progress);
        context.wait(async move { _ = ephemeral.take::<Progress>(key).await }.into_actor(self));
        self.leave(context);
    }

    fn restart_deadline(&mut self, context: &mut Context<Self>) {
        context.cancel_future(self.deadline);
        self.deadline = context.run_later(
            self.setup.logins.config.login.approval_timeout.0,
            |login, context| {
                login.fail(
                    if login.is_reachable() {
                        login.handshake.timed_out()
                    } else {
                        login.unreachable()
                    },
                    context,
                );
            },
        );
    }

    fn fail(&mut self, refusal: Refusal, context: &mut Context<Self>) {
        self.setup.logins.metrics.connect_failures.with_label_values(&[refusal.code.name()]).inc();
        if let Some(shown) = self.shown.take() {
            let _ = shown.send(Err(refusal.clone()));
        }
        self.finish(Progress::Failed(refusal.code, refusal.message.into()), context);
    }

    fn finish(&mut self, outcome: Progress, context: &mut Context<Self>) {
        self.post(outcome, context);
        self.leave(context);
    }

    fn leave(&mut self, context: &mut Context<Self>) {
        self.is_over = true;
        self.stop_asking(context);
        context.cancel_future(self.deadline);
        if self.is_paired {
            self.send(&Rpc::Request(Request::new("logout", &[])));
        }
        // The slot is free now, so connections to strangers' relays must not be held any longer.
        let mut listening = self.listening.take();
        if let Some(listening) = &mut listening {
            listening.leave_strangers();
        }
        actix::spawn(async move {
            tokio::time::sleep(LINGER).await;
            drop(listening);
        });
        context.run_later(Duration::ZERO, |_, context| context.stop());
    }

    /// Nothing else is handled meanwhile, which keeps the posts in order. A short outage of Redis
    /// is waited out.
    fn post(&self, progress: Progress, context: &mut Context<Self>) {
        let (ephemeral, key, lifetime) =
            (self.setup.logins.ephemeral.clone(), self.setup.progress, self.setup.lifetime);
        let post = async move {
            for _ in 0..10 {
                if ephemeral.post(key, &progress, lifetime).await.is_ok() {
                    return;
                }
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        };
        context.wait(post.into_actor(self));
    }

    fn count(&self, stage: &str) {
        self.setup.logins.metrics.connect_stages.with_label_values(&[stage]).inc();
    }
}
