//! One login, from pairing to signature. It runs on the thread of the worker that started it.

use std::sync::Arc;
use std::time::Duration;

use actix::prelude::*;
use nostr::prelude::{Keys, PublicKey};
use tokio::sync::oneshot;
use turnstr_protocol::nip46::handshake::{Handshake, Step};
use turnstr_protocol::nip46::{Message as Rpc, Outcome, Request};
use turnstr_protocol::proof::challenge::Purpose;
use turnstr_protocol::proof::event::VerifiedEvent;
use turnstr_protocol::relay::RelayUrl;
use turnstr_protocol::{Code, Refusal};

use super::{Goal, Progress, RemoteLogins, Stage};
use crate::board::Key;
use crate::bounds::{Claim, Holder};
use crate::challenge::{Issued, Wanted};
use crate::clock;
use crate::relay::{Heard, Listening, Role};

/// How long a QR code waits for slow relays, once one is ready.
const STRAGGLERS: Duration = Duration::from_millis(1500);
/// How long the key is listened for after the end, so that the signer's last answer is carried.
const LINGER: Duration = Duration::from_secs(3);
/// Each wait is twice the last. A signature may need the user's eye, so it is repeated later.
const FIRST_RETRY: Duration = Duration::from_secs(2);
const FIRST_SIGNING_RETRY: Duration = Duration::from_secs(5);

pub(super) struct Setup {
    pub logins: Arc<RemoteLogins>,
    pub progress: Key,
    /// Made for this login alone.
    pub keys: Keys,
    pub relays: Vec<RelayUrl>,
    pub goal: Goal,
    pub life: Duration,
    /// The address that started it.
    pub holder: Holder,
    pub _seat: Claim,
}

pub(super) struct Connect {
    setup: Setup,
    handshake: Handshake,
    /// How each relay stands, once it has said.
    states: Vec<Option<Result<(), Refusal>>>,
    listening: Option<Listening>,
    /// Tells the request that started this to show its QR code.
    shown: Option<oneshot::Sender<Result<(), Refusal>>>,
    attempt: u32,
    retry: SpawnHandle,
    deadline: SpawnHandle,
    auth_url: Option<String>,
    is_paired: bool,
    is_over: bool,
}

impl Actor for Connect {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        let Setup { logins, keys, relays, holder, .. } = &self.setup;
        self.listening = Some(logins.relays.listen(
            keys.public_key(),
            Role::Login(*holder),
            relays.clone(),
            context.address().recipient(),
        ));
        context.run_later(logins.config.relays.timeout.0, Self::check_relays);
        self.count("started");
        self.restart_deadline(context);
        self.ask(context);
    }
}

impl Handler<Heard> for Connect {
    type Result = ();

    fn handle(&mut self, heard: Heard, context: &mut Context<Self>) {
        match heard {
            _ if self.is_over => {}
            Heard::Ready(relay) => self.note(&relay, Ok(()), context),
            Heard::Down(relay, fault) => self.note(&relay, Err(fault), context),
            Heard::Event(_, event) => {
                self.hear(&event, context).unwrap_or_else(|refusal| self.fail(refusal, context))
            }
        }
    }
}

impl Connect {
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
            attempt: 0,
            retry: SpawnHandle::default(),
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
            self.send_request();
        }
        if self
            .states
            .iter()
            .all(|state| matches!(state, Some(Err(fault)) if fault.code == Code::RelayRefused))
        {
            self.check_relays(context);
        } else if self.is_reachable() && self.states.iter().all(Option::is_some) {
            self.show();
        } else if is_ready && self.shown.is_some() {
            context.run_later(STRAGGLERS, |login, _| login.show());
        }
    }

    fn is_reachable(&self) -> bool {
        self.states.iter().any(|state| matches!(state, Some(Ok(()))))
    }

    fn show(&mut self) {
        if let Some(shown) = self.shown.take() {
            let _ = shown.send(Ok(()));
        }
    }

    fn check_relays(&mut self, context: &mut Context<Self>) {
        if self.is_over || self.is_reachable() || self.handshake.has_heard_signer() {
            return self.show();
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

    fn hear(&mut self, event: &VerifiedEvent, context: &mut Context<Self>) -> Result<(), Refusal> {
        let signers = self.handshake.signers();
        let is_expected = signers.is_empty() || signers.contains(&event.pubkey);
        let Some(Ok((message, cipher))) = is_expected.then(|| Rpc::open(event, &self.setup.keys))
        else {
            return Ok(());
        };
        match self.handshake.hear(event.pubkey, cipher, message)? {
            Step::Nothing => {}
            Step::AuthUrl(url) => {
                // Asking again would open another prompt.
                context.cancel_future(self.retry);
                if self.auth_url.replace(url.clone()).as_ref() != Some(&url) {
                    self.post(Progress::AuthUrl(url), context);
                }
            }
            Step::Paired(to_ack) => {
                self.is_paired = true;
                if let Some(id) = to_ack {
                    self.send(&Rpc::Response(id, Outcome::Result("ack".into())));
                }
                self.count("paired");
                self.restart_deadline(context);
                self.post(Progress::Pending(Stage::Signing), context);
                self.ask(context);
            }
            Step::Identified(user) => {
                self.count("identified");
                self.handshake.ask_to_sign(self.template(user), &user);
                self.ask(context);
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
        let RemoteLogins { config, challenges, rulebook, .. } = &*self.setup.logins;
        let app = match &self.setup.goal {
            Goal::Sign(template) => return template.clone(),
            Goal::Login(app) => app.clone(),
        };
        let ttl = config.login.challenge_ttl.secs() + config.login.approval_timeout.secs();
        let wanted = Wanted { purpose: Purpose::Login, pubkey: Some(user), app, ttl };
        Issued::new(wanted, challenges).template(config, &rulebook.current().policy)
    }

    fn ask(&mut self, context: &mut Context<Self>) {
        context.cancel_future(self.retry);
        (self.attempt, self.auth_url) = (0, None);
        if let Some(listening) = &self.listening {
            listening.expect_authors(self.handshake.signers());
        }
        self.repeat(context);
    }

    fn repeat(&mut self, context: &mut Context<Self>) {
        let Some(request) = self.handshake.request() else { return };
        let first = if request.method == "sign_event" { FIRST_SIGNING_RETRY } else { FIRST_RETRY };
        self.send_request();
        self.retry = context.run_later(first * (1 << self.attempt.min(4)), |login, context| {
            login.attempt += 1;
            login.repeat(context);
        });
    }

    fn send_request(&self) {
        if let Some(request) = self.handshake.request() {
            self.send(&Rpc::Request(request.clone()));
        }
    }

    fn send(&self, message: &Rpc) {
        let (Setup { logins, keys, relays, .. }, cipher) =
            (&self.setup, self.handshake.cipher(self.attempt));
        for event in self
            .handshake
            .signers()
            .iter()
            .flat_map(|signer| message.seal(keys, signer, cipher, clock::now()))
        {
            logins.relays.publish(relays, event);
        }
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
        self.is_over = true;
        context.cancel_future(self.retry);
        context.cancel_future(self.deadline);
        self.post(outcome, context);
        if self.is_paired {
            self.send(&Rpc::Request(Request::new("logout", &[])));
        }
        let listening = self.listening.take();
        actix::spawn(async move {
            tokio::time::sleep(LINGER).await;
            drop(listening);
        });
        context.run_later(Duration::ZERO, |_, context| context.stop());
    }

    /// Nothing else is handled meanwhile, which keeps the posts in order. A short outage of Redis
    /// is waited out.
    fn post(&self, progress: Progress, context: &mut Context<Self>) {
        let (board, key, life) =
            (self.setup.logins.board.clone(), self.setup.progress, self.setup.life);
        let post = async move {
            for _ in 0..10 {
                if board.post(key, &progress, life).await.is_ok() {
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
