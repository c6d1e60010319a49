//! The challenge actor: issues and reads challenges. Each HTTP worker has one on its own thread.

use std::sync::Arc;

use actix::prelude::*;
use nostr::prelude::PublicKey;
use turnstr_protocol::Refusal;
use turnstr_protocol::challenge::{Challenge, Challenges, Purpose};

use crate::clock;
use crate::observe::{Mailbox, Waiting};
use crate::vital::Vital;

#[derive(Message)]
#[rtype(result = "(String, Challenge)")]
pub(crate) struct Issue {
    pub purpose: Purpose,
    pub pubkey: Option<PublicKey>,
    pub app: Option<Arc<str>>,
    pub ttl: u64,
    pub waiting: Waiting,
}

/// Reads a challenge that `signer` claims to have answered. Spending it comes later.
#[derive(Message)]
#[rtype(result = "Result<Challenge, Refusal>")]
pub(crate) struct Read {
    pub text: String,
    pub purpose: Purpose,
    pub signer: PublicKey,
    pub waiting: Waiting,
}

pub(crate) struct Challenger {
    pub challenges: Challenges,
    pub mailbox: Mailbox,
    pub _vital: Vital,
}

impl Actor for Challenger {
    type Context = Context<Self>;

    /// Each connection has one request under way, so the cap on connections bounds this queue.
    fn started(&mut self, context: &mut Context<Self>) {
        context.set_mailbox_capacity(0);
    }
}

impl Handler<Issue> for Challenger {
    type Result = MessageResult<Issue>;

    fn handle(&mut self, issue: Issue, _: &mut Context<Self>) -> Self::Result {
        self.mailbox.leave(issue.waiting);
        let challenge = Challenge::new(issue.pubkey, issue.app, issue.ttl, clock::now());
        MessageResult((self.challenges.write(&challenge, issue.purpose), challenge))
    }
}

impl Handler<Read> for Challenger {
    type Result = Result<Challenge, Refusal>;

    fn handle(&mut self, read: Read, _: &mut Context<Self>) -> Self::Result {
        self.mailbox.leave(read.waiting);
        self.challenges.read(&read.text, read.purpose, &read.signer, clock::now())
    }
}
