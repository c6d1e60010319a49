//! The limiter: quotas per address and per key. Each HTTP worker has one on its own thread, and
//! all of them share their counts.

mod budget;
mod quota;
mod rules;

use std::net::IpAddr;
use std::sync::Arc;

use actix::prelude::*;
use nostr::prelude::PublicKey;
use turnstr_protocol::Refusal;
use turnstr_protocol::forwarded::subscriber;

pub use self::budget::{Budget, Claim, Holder};
pub(crate) use self::quota::{Quota, SharedRate, single};
pub use self::rules::Rules;
use crate::observe::{Mailbox, Waiting};
use crate::vital::Vital;

/// Takes one request from a quota.
#[derive(Message)]
#[rtype(result = "Result<(), Refusal>")]
pub(crate) struct Charge {
    pub quota: Arc<Quota>,
    pub payer: Payer,
    pub waiting: Waiting,
}

pub(crate) enum Payer {
    Address(IpAddr),
    Key(PublicKey),
}

pub(crate) struct Limiter {
    pub mailbox: Mailbox,
    pub _vital: Vital,
}

impl Actor for Limiter {
    type Context = Context<Self>;

    /// Each connection has one request under way, so the cap on connections bounds this queue.
    fn started(&mut self, context: &mut Context<Self>) {
        context.set_mailbox_capacity(0);
    }
}

impl Handler<Charge> for Limiter {
    type Result = Result<(), Refusal>;

    fn handle(
        &mut self,
        Charge { quota, payer, waiting }: Charge,
        _: &mut Context<Self>,
    ) -> Self::Result {
        self.mailbox.leave(waiting);
        match payer {
            Payer::Address(address) => quota.charge(subscriber(address)),
            Payer::Key(pubkey) => quota.charge(pubkey),
        }
    }
}
