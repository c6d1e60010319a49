//! What is open through one worker's doors. It is all judged again when the mirror or the policy
//! has changed, and costs nothing while neither does.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use actix_web::HttpRequest;
use actix_web::http::header::AUTHORIZATION;
use futures_util::{StreamExt, stream};
use serde_json::json;
use slab::Slab;
use tokio::task::AbortHandle;
use turnstr_actors::observe::{Caller, Topic, Via};
use turnstr_actors::session::{Identity, Standing};
use turnstr_actors::{Gateway, Rules, clock};
use turnstr_protocol::policy::{App, Exchange};
use turnstr_protocol::web::credential::Authorization;
use turnstr_protocol::web::origin::Origin;
use turnstr_protocol::{Refusal, Unix};

use super::{Body, Pass, Visit};
use crate::http::{Answer, Request, Turn};

/// However many changes come in this time, they share one round.
const TICK: Duration = Duration::from_millis(250);
const MAX_LOOKUPS: usize = 64;

pub struct Streams {
    gateway: Arc<Gateway>,
    open: RefCell<Slab<Weak<Stream>>>,
    rounds: Cell<u64>,
    /// When a round is due even if nothing changes.
    due_at: Cell<Unix>,
    is_looking_up: Cell<bool>,
}

/// Taken before a request is judged, to tell whether a round has passed it by.
#[derive(Clone, Copy)]
pub struct Mark(u64);

/// A request that was let in. It is watched for as long as one of its bodies, or its socket, holds this.
pub struct Stream {
    streams: Rc<Streams>,
    slot: usize,
    http: HttpRequest,
    caller: Caller,
    app: Arc<App>,
    origin: Origin,
    exchange: Exchange,
    identity: Option<Identity>,
    /// The last that permitted it.
    rules: RefCell<Arc<Rules>>,
    /// The task that holds the connection to the app.
    carrier: Cell<Option<AbortHandle>>,
    ended: OnceCell<Refusal>,
}

impl Streams {
    pub fn start(gateway: Arc<Gateway>) -> Rc<Self> {
        let mut seen = (gateway.sessions.revision(), gateway.rulebook.current());
        let streams = Rc::new(Self {
            gateway,
            open: RefCell::default(),
            rounds: Cell::new(0),
            due_at: Cell::new(Unix::MAX),
            is_looking_up: Cell::new(false),
        });
        let (weak, vital) = (Rc::downgrade(&streams), streams.gateway.halt.vital("guard"));
        actix::spawn(async move {
            let _vital = vital;
            while let Some(streams) = weak.upgrade() {
                let (revision, rules) =
                    (streams.gateway.sessions.revision(), streams.gateway.rulebook.current());
                let has_changed = revision != seen.0 || !Arc::ptr_eq(&rules, &seen.1);
                if has_changed || clock::now() >= streams.due_at.get() {
                    streams.confirm_all(&rules);
                }
                seen = (revision, rules);
                drop(streams);
                tokio::time::sleep(TICK).await;
            }
        });
        streams
    }

    pub fn mark(&self) -> Mark {
        Mark(self.rounds.get())
    }

    pub fn watch(
        self: &Rc<Self>,
        request: &Request,
        visit: &Visit,
        pass: &Pass,
        mark: Mark,
    ) -> Rc<Stream> {
        if mark.0 != self.rounds.get() {
            self.confirm_by(0);
        } else if let Some(ends_at) = pass.identity.as_ref().and_then(Identity::ends_at) {
            self.confirm_by(ends_at);
        }
        Rc::new_cyclic(|weak| Stream {
            streams: self.clone(),
            slot: self.open.borrow_mut().insert(weak.clone()),
            http: request.http.clone(),
            caller: request.caller.clone(),
            app: visit.app.clone(),
            origin: visit.origin.clone(),
            exchange: visit.exchange,
            identity: pass.identity.clone(),
            rules: RefCell::new(request.rules.clone()),
            carrier: Cell::new(None),
            ended: OnceCell::new(),
        })
    }

    fn confirm_by(&self, time: Unix) {
        self.due_at.set(self.due_at.get().min(time));
    }

    fn confirm_all(self: &Rc<Self>, rules: &Arc<Rules>) {
        self.rounds.set(self.rounds.get() + 1);
        self.due_at.set(Unix::MAX);
        let open: Vec<_> = self.open.borrow().iter().filter_map(|(_, it)| it.upgrade()).collect();
        let mut unknown = Vec::new();
        for stream in open.iter().filter(|stream| stream.ended.get().is_none()) {
            match stream.standing(rules) {
                Ok(Standing::Holds) => {}
                Ok(Standing::Unknown) => unknown.push(Rc::downgrade(stream)),
                Err(refusal) => stream.end(refusal),
            }
        }
        if !unknown.is_empty() {
            if self.is_looking_up.replace(true) {
                return self.confirm_by(0);
            }
            actix::spawn(self.clone().look_up(unknown, rules.clone()));
        }
    }

    /// Runs beside the rounds, so that a slow database delays no ban. While it is down, these streams
    /// have the same grace as any check.
    async fn look_up(self: Rc<Self>, unknown: Vec<Weak<Stream>>, rules: Arc<Rules>) {
        let confirm = async |stream: Weak<Stream>| {
            let Some(identity) = stream.upgrade().and_then(|it| it.identity.clone()) else {
                return;
            };
            match (self.gateway.sessions.confirm(&identity, &rules.policy).await, stream.upgrade())
            {
                (Err(refusal), _) if refusal.is_transient() => self.confirm_by(0),
                (Err(refusal), Some(stream)) => stream.end(refusal),
                _ => {}
            }
        };
        stream::iter(unknown).for_each_concurrent(MAX_LOOKUPS, confirm).await;
        self.is_looking_up.set(false);
    }
}

impl Stream {
    pub fn expect_open(&self) -> Answer<()> {
        self.ended.get().map_or(Ok(()), |refusal| Err(refusal.clone()))
    }

    /// Names the task whose end cuts the app off, whether or not the client is reading.
    pub fn carry_on(&self, carrier: AbortHandle) -> Answer<()> {
        self.expect_open().inspect_err(|_| carrier.abort())?;
        self.carrier.set(Some(carrier));
        Ok(())
    }

    fn standing(&self, rules: &Arc<Rules>) -> Answer<Standing> {
        if !Arc::ptr_eq(&self.rules.replace(rules.clone()), rules) {
            let visit = Visit {
                app: &self.app,
                origin: &self.origin,
                method: self.http.method().as_str(),
                target: self.http.uri().path_and_query().map_or("/", |target| target.as_str()),
                exchange: self.exchange,
                body: Body::Unseen,
            };
            visit.expect_permitted(&rules.policy, self.identity.as_ref())?;
            if self.caller.via.get() == Via::Session {
                visit.expect_may_use_cookie(&self.http, &rules.policy)?;
            }
        }
        let Some(identity) = &self.identity else { return Ok(Standing::Holds) };
        let sessions = &self.streams.gateway.sessions;
        if self.caller.via.get() == Via::Bearer
            && let Some(Ok(Authorization::Bearer(token))) = self
                .http
                .headers()
                .get(AUTHORIZATION)
                .map(|value| Authorization::parse(value.as_bytes()))
        {
            sessions.expect_key_kept(token)?;
        }
        let standing = sessions.standing(identity, &rules.policy)?;
        self.streams.confirm_by(identity.ends_at().unwrap_or(Unix::MAX));
        Ok(standing)
    }

    fn end(&self, refusal: Refusal) {
        let code = refusal.code;
        if self.ended.set(refusal).is_err() {
            return;
        }
        if let Some(carrier) = self.carrier.take() {
            carrier.abort();
        }
        if let Some(turn) = self.http.conn_data::<Rc<Turn>>() {
            turn.cut_body();
        }
        let details = || json!({"reason": "stream", "code": code, "app": self.app.name});
        self.streams.gateway.audit.record(Topic::Revocation, &self.caller, details);
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.streams.open.borrow_mut().try_remove(self.slot);
    }
}
