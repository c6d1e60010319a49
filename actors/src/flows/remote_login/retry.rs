//! Getting a request to the signer, without asking its owner twice.
//!
//! Signers prompt again for a request that comes in a new event, and many relays drop an event that
//! they have seen. So the same event is repeated, which cures a lost frame; and a new one goes only
//! when a probe shows that the signer was away, or after a long silence.

use std::time::Duration;

use actix::prelude::*;
use nostr::prelude::Event;
use turnstr_protocol::nip46::handshake::Probe;
use turnstr_protocol::nip46::{Cipher, Message as Rpc};

use super::actor::RemoteLoginActor;
use super::request::PendingRequest;
use crate::base::clock;

/// Most signers that need no person have answered by then.
const FIRST_PROBE: Duration = Duration::from_millis(300);
/// Each round waits twice as long as the last, up to four times this.
const FIRST_ROUND: Duration = Duration::from_secs(2);
/// The time for a lone probe's answer, before the request is repeated.
const PROBE_WITHIN: Duration = Duration::from_secs(1);
/// When a new event goes all the same: as a rule, and to a signer that was there when it was first asked.
const SILENCE: Duration = Duration::from_secs(25);
const LONG_SILENCE: Duration = Duration::from_secs(60);

impl RemoteLoginActor {
    /// Sends the handshake's next request.
    pub(super) fn ask(&mut self, context: &mut Context<Self>) {
        self.send_anew(0, context);
    }

    /// Sends the same request in a new event.
    pub(super) fn ask_again(&mut self, context: &mut Context<Self>) {
        self.send_anew(self.asking.attempt + 1, context);
    }

    pub(super) fn stop_asking(&mut self, context: &mut Context<Self>) {
        context.cancel_future(self.asking.timer);
        self.handshake.forget_probes();
    }

    pub(super) fn hear_probe(&mut self, probe: Probe, context: &mut Context<Self>) {
        match probe {
            Probe::Behind => {
                self.asking.heard_at_once |= self.asking.round <= 1;
                self.asking.is_heard = true;
            }
            Probe::Alone => self.ask_again(context),
        }
    }

    /// Sends the request's last events once more.
    pub(super) fn repeat(&self) {
        self.publish(self.asking.events.clone());
    }

    pub(super) fn send(&self, message: &Rpc) {
        self.publish(self.seal(message, self.handshake.cipher(self.asking.attempt)));
    }

    fn send_anew(&mut self, attempt: u32, context: &mut Context<Self>) {
        self.stop_asking(context);
        let Some(request) = self.handshake.request().cloned() else { return };
        let events = self.seal(&Rpc::Request(request), self.handshake.cipher(attempt));
        self.asking = PendingRequest { events, attempt, ..PendingRequest::new() };
        self.repeat();
        self.asking.timer = if self.handshake.may_prompt() {
            context.run_later(FIRST_PROBE, Self::end_round)
        } else {
            context.run_later(FIRST_ROUND * (1 << attempt.min(4)), Self::ask_again)
        };
    }

    fn begin_round(&mut self, context: &mut Context<Self>) {
        let PendingRequest { sent_at, attempt, round, heard_at_once, .. } = self.asking;
        if sent_at.elapsed() >= if heard_at_once { LONG_SILENCE } else { SILENCE } {
            return self.ask_again(context);
        }
        // Until the signer has spoken, this tries each cipher in turn.
        self.probe(Probe::Alone, attempt + round);
        self.asking.timer = context.run_later(PROBE_WITHIN, |login, context| {
            login.repeat();
            login.end_round(context);
        });
    }

    fn end_round(&mut self, context: &mut Context<Self>) {
        self.probe(Probe::Behind, self.asking.attempt);
        let pause = FIRST_ROUND * (1 << self.asking.round.min(2));
        self.asking.round += 1;
        self.asking.timer = context.run_later(pause, Self::begin_round);
    }

    fn probe(&mut self, probe: Probe, turn: u32) {
        if !self.asking.is_heard {
            let request = Rpc::Request(self.handshake.probe(probe));
            self.publish(self.seal(&request, self.handshake.cipher(turn)));
        }
    }

    fn seal(&self, message: &Rpc, cipher: Cipher) -> Vec<Event> {
        let seal = |signer| message.seal(&self.setup.party, signer, cipher, clock::now().unix());
        self.handshake.signers().iter().flat_map(seal).collect()
    }

    fn publish(&self, events: Vec<Event>) {
        for event in events {
            self.setup.logins.relays.publish(&self.setup.relays, event);
        }
    }
}
