//! The relay actor: keeps one connection to each relay in use, replaces one that has died, and closes
//! those that nobody needs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::prelude::*;
use foldhash::{HashMap, HashSet};
use nostr::prelude::PublicKey;
use prometheus::IntGauge;
use turnstr_protocol::Code;
use turnstr_protocol::relay::RelayUrl;

use super::connection::{Command, RelayConnection, Setup};
use super::{Listeners, RelayNews};
use crate::base::bounds::RELAY_CONNECTIONS;
use crate::base::net::Reach;
use crate::base::settings;
use crate::base::supervisor::{CriticalTask, Supervisor};
use crate::base::telemetry::{Mailbox, Metrics, Waiting};

const IDLE: Duration = Duration::from_secs(15);

#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Order {
    pub url: RelayUrl,
    pub command: Command,
    pub waiting: Waiting,
}

pub(super) struct RelayActor {
    connections: HashMap<RelayUrl, Entry>,
    /// Each with its `relay_up` gauge.
    configured: HashMap<RelayUrl, IntGauge>,
    reach: Reach,
    timeout: Duration,
    listeners: Arc<Listeners>,
    metrics: Arc<Metrics>,
    mailbox: Mailbox,
    open: IntGauge,
    _critical: CriticalTask,
}

struct Entry {
    connection: Addr<RelayConnection>,
    keys: HashSet<PublicKey>,
    used_at: Instant,
}

impl RelayActor {
    pub fn new(
        configured: Vec<RelayUrl>,
        settings: &settings::Relays,
        listeners: &Arc<Listeners>,
        metrics: &Arc<Metrics>,
        supervisor: &Supervisor,
    ) -> Self {
        let with_gauge =
            |url: RelayUrl| (url.clone(), metrics.relay_up.with_label_values(&[&url.to_string()]));
        Self {
            connections: HashMap::default(),
            configured: configured.into_iter().map(with_gauge).collect(),
            reach: Reach::for_strangers(settings),
            timeout: settings.timeout.0,
            listeners: listeners.clone(),
            metrics: metrics.clone(),
            mailbox: metrics.mailbox("relay"),
            open: metrics.bounded(RELAY_CONNECTIONS),
            _critical: supervisor.critical("relay"),
        }
    }

    fn open(&mut self, url: &RelayUrl, keys: HashSet<PublicKey>) {
        let up = self.configured.get(url).cloned();
        let connection = RelayConnection::new(Setup {
            url: url.clone(),
            reach: if up.is_some() { Reach::Anywhere } else { self.reach },
            timeout: self.timeout,
            listeners: self.listeners.clone(),
            events_out: self.metrics.relay_events.with_label_values(&["out"]),
            up,
        });
        let connection = connection.start();
        for key in &keys {
            connection.do_send(Command::Listen(*key));
        }
        self.connections.insert(url.clone(), Entry { connection, keys, used_at: Instant::now() });
    }

    /// When all places are taken, closes a connection that nobody is using.
    fn make_room(&mut self) -> bool {
        if self.connections.len() < RELAY_CONNECTIONS.get() {
            return true;
        }
        let mut unused = self
            .connections
            .extract_if(|url, entry| entry.keys.is_empty() && !self.configured.contains_key(url));
        unused.next().map(|(_, entry)| entry.connection.do_send(Command::Close)).is_some()
    }

    fn tidy(&mut self) {
        self.connections.retain(|url, entry| {
            let is_wanted = !entry.keys.is_empty()
                || entry.used_at.elapsed() < IDLE
                || self.configured.contains_key(url);
            if !is_wanted {
                entry.connection.do_send(Command::Close);
            }
            is_wanted
        });
        let dead: Vec<_> =
            self.connections.extract_if(|_, entry| !entry.connection.connected()).collect();
        for (url, entry) in dead {
            self.mailbox.restarts.inc();
            self.open(&url, entry.keys);
        }
        self.open.set(self.connections.len() as i64);
    }
}

impl Actor for RelayActor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        for url in self.configured.keys().cloned().collect::<Vec<_>>() {
            self.open(&url, HashSet::default());
        }
        context.run_interval(Duration::from_secs(2), |actor, _| actor.tidy());
    }
}

impl Handler<Order> for RelayActor {
    type Result = ();

    fn handle(&mut self, Order { url, command, waiting }: Order, _: &mut Context<Self>) {
        self.mailbox.leave(waiting);
        if !self.connections.contains_key(&url)
            && !matches!(command, Command::Leave(_))
            && self.make_room()
        {
            self.open(&url, HashSet::default());
        }
        let Some(entry) = self.connections.get_mut(&url) else {
            if let Command::Listen(key) = command {
                self.mailbox.shed.inc();
                self.listeners.notify(
                    &key,
                    RelayNews::Down(
                        url,
                        Code::Overloaded.because("the gateway has too many relays open"),
                    ),
                );
            }
            return;
        };
        match &command {
            Command::Listen(key) => _ = entry.keys.insert(*key),
            Command::Leave(key) => _ = entry.keys.remove(key),
            _ => {}
        }
        entry.used_at = Instant::now();
        entry.connection.do_send(command);
    }
}
