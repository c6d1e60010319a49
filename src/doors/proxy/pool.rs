//! One worker's connections to apps, kept open between requests, and its choice among an app's servers.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::FutureExt;
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, sleep, timeout};
use turnstr_actors::base::bounds::Claim;
use turnstr_actors::base::net::dial_upstream;
use turnstr_actors::services::upstreams::{Server, ServerGroup, Upstreams};
use turnstr_protocol::policy::App;

use super::closing::close_second;
use crate::http::{OpenFiles, RawConnection, Timer};

const MAX_IDLE: usize = 256;
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const SWEEP_EVERY: Duration = Duration::from_secs(1);

pub(super) struct Pools {
    upstreams: Arc<Upstreams>,
    files: Arc<OpenFiles>,
    by_app: RefCell<HashMap<Arc<str>, Rc<Choice>>>,
}

/// The pools of one app.
pub(super) struct Choice {
    pub group: Arc<ServerGroup>,
    pools: Vec<Rc<Pool>>,
    turn: Cell<usize>,
}

/// The connections to one server.
pub(super) struct Pool {
    pub server: Arc<Server>,
    files: Arc<OpenFiles>,
    /// Oldest first, each with the start of its last request.
    idle: RefCell<VecDeque<(Connection, Instant)>>,
    busy: Cell<usize>,
}

pub(super) struct Connection {
    pub raw: RawConnection,
    pub timer: Timer,
    file: Claim,
}

/// One request's use of a connection. It closes when dropped, unless both bodies have passed whole.
pub(super) struct Lease {
    pool: Rc<Pool>,
    connection: RefCell<Option<Connection>>,
    /// When the request last moved on.
    pub progress: Cell<Instant>,
    pub is_sent: Cell<bool>,
    pub is_answered: Cell<bool>,
    pub keeps_alive: Cell<bool>,
}

impl Pools {
    pub fn start(upstreams: Arc<Upstreams>, files: Arc<OpenFiles>) -> Rc<Self> {
        let pools = Rc::new(Self { upstreams, files, by_app: RefCell::default() });
        let weak = Rc::downgrade(&pools);
        actix::spawn(async move {
            while weak.upgrade().map(|pools| pools.sweep()).is_some() {
                sleep(SWEEP_EVERY).await;
            }
        });
        pools
    }

    pub fn of(&self, app: &Arc<App>) -> Option<Rc<Choice>> {
        let mut by_app = self.by_app.borrow_mut();
        let known = by_app.get(&app.name);
        if let Some(choice) = known.filter(|choice| Arc::ptr_eq(&choice.group.app, app)) {
            return Some(choice.clone());
        }
        let (group, known) = (self.upstreams.group(app)?, known.map_or(&[][..], |it| &it.pools));
        let pool = |server: &Arc<Server>| match known
            .iter()
            .find(|pool| Arc::ptr_eq(&pool.server, server))
        {
            Some(pool) => pool.clone(),
            None => Rc::new(Pool {
                server: server.clone(),
                files: self.files.clone(),
                idle: RefCell::default(),
                busy: 0.into(),
            }),
        };
        let pools = group.servers.iter().map(pool).collect();
        let choice = Rc::new(Choice { group, pools, turn: Cell::new(rand::random::<u8>().into()) });
        by_app.insert(app.name.clone(), choice.clone());
        Some(choice)
    }

    fn sweep(&self) {
        self.by_app.borrow_mut().retain(|name, choice| {
            for pool in &choice.pools {
                let mut idle = pool.idle.borrow_mut();
                idle.retain_mut(|(connection, used)| {
                    used.elapsed() < IDLE_TIMEOUT && self.files.has_spare() && connection.is_quiet()
                });
            }
            self.upstreams.has(name)
        });
    }
}

impl Choice {
    /// The least busy server that is up and not among `tried`. Those set aside come last, but do come:
    /// they may be back.
    pub fn pick(&self, tried: &[Rc<Pool>]) -> Option<&Rc<Pool>> {
        let is_untried = |pool: &&Rc<Pool>| !tried.iter().any(|other| Rc::ptr_eq(other, pool));
        let rank = |(_, pool): &(usize, &Rc<Pool>)| (!pool.server.is_up(), pool.busy.get());
        let count = self.pools.len();
        let in_turn =
            self.pools.iter().enumerate().cycle().skip(self.turn.get() % count.max(1)).take(count);
        let (index, pool) = in_turn.filter(|(_, pool)| is_untried(pool)).min_by_key(rank)?;
        self.turn.set(index + 1);
        Some(pool)
    }
}

impl Connection {
    /// A server that has closed, or sent what nobody asked for, gets no other request on it.
    fn is_quiet(&mut self) -> bool {
        // A task that has used up its turn would find every socket quiet.
        let look = unconstrained(poll_fn(|context| self.raw.poll_fill(context)));
        look.now_or_never().is_none() && self.raw.early.is_empty()
    }
}

impl Lease {
    /// It has no connection yet, but counts toward how busy its server is.
    pub fn new(pool: &Rc<Pool>, now: Instant) -> Rc<Self> {
        pool.busy.set(pool.busy.get() + 1);
        Rc::new(Self {
            pool: pool.clone(),
            connection: None.into(),
            progress: now.into(),
            is_sent: false.into(),
            is_answered: false.into(),
            keeps_alive: false.into(),
        })
    }

    pub fn server(&self) -> &Server {
        &self.pool.server
    }

    /// Takes the newest idle connection, and says whether there was one.
    pub fn reuse(&self) -> bool {
        while let Some((mut connection, _)) = self.pool.idle.borrow_mut().pop_back() {
            if connection.is_quiet() {
                self.connection.replace(Some(connection));
                return true;
            }
        }
        false
    }

    pub async fn connect(&self, file: Claim, time_limit: Duration) -> io::Result<()> {
        let stream = timeout(time_limit, dial_upstream(&self.pool.server.address)).await??;
        self.connection.replace(Some(Connection {
            raw: RawConnection::new(stream),
            timer: Timer::default(),
            file,
        }));
        self.progress.set(Instant::now());
        Ok(())
    }

    pub fn with<T>(&self, work: impl FnOnce(&mut Connection) -> T) -> io::Result<T> {
        self.connection.borrow_mut().as_mut().map(work).ok_or(io::ErrorKind::NotConnected.into())
    }

    /// For a connection that is no longer HTTP.
    pub fn take_connection(&self) -> Option<(RawConnection, Claim)> {
        self.server().answered();
        self.connection.take().map(|connection| (connection.raw, connection.file))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.pool.busy.set(self.pool.busy.get() - 1);
        let Some(mut connection) = self.connection.take() else { return };
        if !(self.is_sent.get() && self.is_answered.get() && self.pool.files.has_spare()) {
            return connection.raw.reset();
        }
        if !self.keeps_alive.get() || !connection.raw.early.is_empty() {
            let Connection { raw, file, .. } = connection;
            tokio::spawn(close_second(raw).map(|()| drop(file)));
            return;
        }
        connection.raw.early = bytes::BytesMut::new();
        let mut idle = self.pool.idle.borrow_mut();
        if idle.len() >= MAX_IDLE
            && let Some((oldest, _)) = idle.pop_front()
        {
            oldest.raw.reset();
        }
        idle.push_back((connection, self.progress.get()));
    }
}
