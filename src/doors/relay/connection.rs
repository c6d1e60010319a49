//! One client's connection, and the one to the relay that goes with it. A side is read only while the
//! other keeps up.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use actix_http::ws::CloseCode;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, interval_at};
use turnstr_actors::base::bounds::Claim;
use turnstr_actors::base::telemetry::RelayStats;
use turnstr_actors::flows::pipeline::Challenged;
use turnstr_protocol::Refusal;
use turnstr_protocol::guarded::Subscription;
use turnstr_protocol::policy::App;

use super::challenge::Challenge;
use super::subscriptions::Subscriptions;
use crate::guard::RelayVisitor;
use crate::http::{PING_EVERY, RawConnection, Side, Site, Socket};

/// A relay may hold events from before it was guarded, larger than clients may now send.
const LEAST_FROM_RELAY: usize = 2 << 20;
/// Buffers count against the shared memory once they are larger than this.
const SMALL: usize = 16 * 1024;

pub(super) struct RelayConnection {
    pub site: Arc<Site>,
    pub visitor: Rc<RelayVisitor>,
    pub stats: RelayStats,
    pub client: RefCell<Socket>,
    pub relay: RefCell<Socket>,
    pub challenge: RefCell<Challenge>,
    pub on_challenge: Notify,
    /// The id of an AUTH that has gone on to the relay, and who waits for its word on it.
    pub awaited: RefCell<Option<(String, oneshot::Sender<Option<String>>)>>,
    /// Whether the client may yet authenticate with the relay itself.
    pub can_answer_relay: Cell<bool>,
    /// Of the messages that wait for a key.
    pub held_bytes: Cell<usize>,
    pub subscriptions: RefCell<Subscriptions>,
    /// Until when the client's messages wait for the latest backfill.
    pub backfill_due: Cell<Instant>,
    pub on_backfilled: Notify,
}

pub(super) enum Ending {
    /// By the client's doing, or the gateway's.
    With(CloseCode),
    RelayLost,
}

impl RelayConnection {
    pub fn new(
        site: Arc<Site>,
        app: &App,
        visitor: Rc<RelayVisitor>,
        client: RawConnection,
        relay: RawConnection,
    ) -> Self {
        let max_message = site.settings.proxy.relay_max_message;
        let by =
            if app.settings.upstream_auth { Challenged::ByUpstream } else { Challenged::ByGateway };
        Self {
            visitor,
            stats: site.gateway.metrics.guarded.of(&app.name),
            client: Socket::new(client, Side::Server, max_message).into(),
            relay: Socket::new(relay, Side::Client, LEAST_FROM_RELAY.max(2 * max_message)).into(),
            challenge: Challenge::new(by).into(),
            on_challenge: Notify::new(),
            awaited: RefCell::default(),
            can_answer_relay: app.settings.upstream_auth.into(),
            held_bytes: 0.into(),
            subscriptions: RefCell::default(),
            backfill_due: Instant::now().into(),
            on_backfilled: Notify::new(),
            site,
        }
    }

    pub async fn run(self) {
        self.stats.connections.inc();
        let (mut claim, mut pings) = (None, interval_at(Instant::now() + PING_EVERY, PING_EVERY));
        let watching = async {
            loop {
                tokio::select! {
                    refusal = self.visitor.loss() => self.end_subscriptions(&refusal),
                    _ = pings.tick() => {
                        self.client.borrow_mut().ping().map_err(Ending::With)?;
                        self.relay.borrow_mut().ping().map_err(|_| Ending::RelayLost)?;
                    }
                }
            }
        };
        let Err(ending): Result<Infallible, _> = tokio::select! {
            // Sending comes last, so that it takes all that this turn has queued.
            biased;
            () = self.site.closing() => Err(Ending::With(CloseCode::Restart)),
            ending = watching => ending,
            ending = self.to_relay() => ending,
            ending = self.to_client() => ending,
            ending = poll_fn(|context| self.poll_sending(&mut claim, context)) => ending,
        };
        self.stats.connections.dec();
        let (code, why) = match ending {
            Ending::With(code) => (code, None),
            Ending::RelayLost => {
                (CloseCode::Again, Some("the relay has gone; connect again".into()))
            }
        };
        let (client, relay) = (self.client.into_inner(), self.relay.into_inner());
        Box::pin(async {
            tokio::join!(client.close(code, why), relay.close(CloseCode::Normal, None))
        })
        .await;
    }

    fn poll_sending(
        &self,
        claim: &mut Option<Claim>,
        context: &mut Context<'_>,
    ) -> Poll<Result<Infallible, Ending>> {
        let (mut client, mut relay) = (self.client.borrow_mut(), self.relay.borrow_mut());
        let backed_up = (client.is_backed_up(), relay.is_backed_up());
        let _ = client.poll_flush(context).map_err(Ending::With)?;
        let _ = relay.poll_flush(context).map_err(|_| Ending::RelayLost)?;
        if backed_up != (client.is_backed_up(), relay.is_backed_up()) {
            context.waker().wake_by_ref();
        }
        let held = self.held_bytes.get() + self.subscriptions.borrow().weight();
        let (weight, holder) =
            (client.weight() + relay.weight() + held, self.visitor.caller.holder());
        let claimed = match claim.take() {
            _ if weight <= SMALL => return Poll::Pending,
            Some(mut claim) => claim.grow_to(weight).map(|()| claim),
            None => self.site.guarded.bytes.claim(&[holder], weight),
        };
        *claim = Some(claimed.map_err(|_| Ending::With(CloseCode::Again))?);
        Poll::Pending
    }

    pub fn send_to_relay(&self, messages: impl IntoIterator<Item = String>) {
        for message in messages {
            self.relay.borrow_mut().send(&message);
        }
    }

    /// Ends a subscription at the relay too, so that none goes on there uncounted.
    pub fn close(&self, kind: Subscription, id: &str) {
        self.send_to_relay(self.subscriptions.borrow_mut().close(kind, id));
        self.on_backfilled.notify_waiters();
    }

    pub fn end_subscriptions(&self, refusal: &Refusal) {
        let open = self.subscriptions.borrow().ids();
        for (kind, id) in open {
            self.close(kind, &id);
            self.client.borrow_mut().send(&kind.refusal(&id, refusal));
        }
    }
}
