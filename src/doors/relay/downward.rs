//! From the relay to the client.

use std::convert::Infallible;
use std::future::poll_fn;
use std::task::Poll;

use turnstr_protocol::guarded::{Reply, Subscription};

use super::talk::{Ending, Talk};
use crate::http::Heard;

impl Talk {
    pub(super) async fn downward(&self) -> Result<Infallible, Ending> {
        loop {
            let heard = poll_fn(|context| match self.client.borrow().is_backed_up() {
                true => Poll::Pending,
                false => self.relay.borrow_mut().poll_next(context),
            });
            if let Heard::Text(text) = heard.await.map_err(|_| Ending::RelayLost)? {
                self.sift(&text);
            }
        }
    }

    fn sift(&self, text: &str) {
        let Some(reply) = Reply::parse(text) else { return self.stats.withheld.inc() };
        let send = |text: &str| self.client.borrow_mut().send(text);
        let is_open =
            |kind, id: &str| self.guest.is_reading() && self.open(kind).borrow().contains(id);
        let reworded =
            reply.without_call_to_authenticate().filter(|_| !self.can_answer_relay.get());
        match reply {
            Reply::Event(id, _) if !is_open(Subscription::Events, &id.0) => {}
            Reply::Event(_, event) if !event.is_for(|key| self.guest.has_key(key)) => {
                self.stats.withheld.inc()
            }
            Reply::Event(..) => {
                self.stats.delivered.inc();
                send(text);
            }
            Reply::Step(kind, id) if !is_open(kind, &id.0) => {}
            Reply::Step(..) | Reply::Remark => send(text),
            Reply::End { subscription, id, .. } => {
                self.close(subscription, &id.0);
                send(reworded.as_deref().unwrap_or(text));
            }
            Reply::Ok { id, is_taken, why } => {
                match self.awaited.borrow_mut().take_if(|(awaited, _)| *awaited == id.0) {
                    Some((_, waiter)) => _ = waiter.send((!is_taken).then_some(why)),
                    None => send(reworded.as_deref().unwrap_or(text)),
                }
            }
            Reply::Challenge(theirs) => {
                if let Some(challenge) = self.challenge.borrow_mut().take_theirs(theirs) {
                    send(&challenge);
                    self.on_challenge.notify_one();
                }
            }
        }
    }
}
