//! One worker's connections to apps, kept open between requests.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use foldhash::HashMap;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use tokio::task::AbortHandle;
use tokio::time::Instant;
use turnstr_actors::net::{Reach, dial};
use turnstr_protocol::web::origin::Origin;

use super::body::Upload;
use super::{bad_gateway, gateway_timeout};
use crate::http::Answer;

const MAX_IDLE: usize = 256;
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// The idle connections to one upstream, oldest first.
type Idle = Rc<RefCell<VecDeque<(Connection, Instant)>>>;

pub struct Upstreams(Rc<RefCell<HashMap<Origin, Idle>>>);

pub(super) struct Connection {
    pub sender: SendRequest<Upload>,
    /// The task that holds its socket.
    pub task: AbortHandle,
}

/// A connection in use. It closes when dropped, unless it is given back.
pub(super) struct Lease {
    pub connection: Connection,
    home: Idle,
}

impl Lease {
    pub fn give_back(self) {
        let mut idle = self.home.borrow_mut();
        if idle.len() >= MAX_IDLE {
            idle.pop_front();
        }
        idle.push_back((self.connection, Instant::now()));
    }
}

impl Upstreams {
    pub fn start() -> Self {
        let upstreams = Self(Rc::default());
        let pools = Rc::downgrade(&upstreams.0);
        actix::spawn(async move {
            loop {
                tokio::time::sleep(IDLE_TIMEOUT / 4).await;
                let Some(pools) = pools.upgrade() else { return };
                pools.borrow_mut().retain(|_, idle| {
                    idle.borrow_mut().retain(|(connection, since)| {
                        !connection.sender.is_closed() && since.elapsed() < IDLE_TIMEOUT
                    });
                    Rc::strong_count(idle) > 1 || !idle.borrow().is_empty()
                });
            }
        });
        upstreams
    }

    pub(super) fn take_idle(&self, upstream: &Origin) -> Option<Lease> {
        let home = self.0.borrow().get(upstream)?.clone();
        let newest = home.borrow().iter().rposition(|(idle, _)| idle.sender.is_ready())?;
        let (connection, _) = home.borrow_mut().remove(newest)?;
        Some(Lease { connection, home })
    }

    pub(super) async fn connect(&self, upstream: &Origin, timeout: Duration) -> Answer<Lease> {
        let url = upstream.as_str().parse().map_err(|_| bad_gateway())?;
        let io = tokio::time::timeout(timeout, dial(&url, Reach::Anywhere))
            .await
            .map_err(|_| gateway_timeout())?;
        let io = io
            .inspect_err(|error| tracing::debug!(%upstream, %error, "cannot connect to an app"))
            .map_err(|_| bad_gateway())?;
        let (sender, connection) = handshake(TokioIo::new(io)).await.map_err(|_| bad_gateway())?;
        let task = actix::spawn(connection.with_upgrades()).abort_handle();
        Ok(Lease {
            connection: Connection { sender, task },
            home: self.0.borrow_mut().entry(upstream.clone()).or_default().clone(),
        })
    }
}
