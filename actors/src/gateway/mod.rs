//! Builds the parts and the flows that HTTP workers share, in order. Nothing below names it.

mod open;

use std::sync::Arc;
use std::time::Duration;

use actix::Arbiter;
use turnstr_protocol::keys::master::MasterKey;
use turnstr_protocol::policy::Policy;
use turnstr_protocol::{Refusal, Secret};

pub use self::open::check_store_urls;
use self::open::{master_key, open_board, open_store, secret};
use crate::account::Accounts;
use crate::board::{Board, Memory, Notice};
use crate::bounds::{self, QUOTA_KEYS, TELL_EVERY, Tallies};
use crate::certificates::{Acme, Certificates};
use crate::clock::skew::STORES;
use crate::connect::RemoteLogins;
use crate::data_dir::{ADMIN_TOKEN, DataDir, Life};
use crate::error::StartError;
use crate::ground::Ground;
use crate::groups::Groups;
use crate::invites::Invites;
use crate::limiter::Rulebook;
use crate::mail::Mailer;
use crate::observe::{Audit, Metrics, Sink};
use crate::oidc::Provider;
use crate::orphans::Orphans;
use crate::pipeline::{Parts, Pipeline, Reusable};
use crate::profile::Profiles;
use crate::recovery::Recovery;
use crate::relay::Relays;
use crate::session::Sessions;
use crate::settings::{Config, Limits};
use crate::sign_on::SignOn;
use crate::signer::Signer;
use crate::upstreams::Upstreams;
use crate::verifier::Verifier;
use crate::vital::{Halt, Vital};

pub const SWEEP_EVERY: Duration = Duration::from_secs(5);
/// The longest that a start waits for fresh proofs to be taken.
const READY_WITHIN: Duration = Duration::from_secs(5);

pub struct Gateway {
    pub config: Arc<Config>,
    pub master: MasterKey,
    pub admin_token: Secret,
    pub metrics: Arc<Metrics>,
    pub audit: Arc<Audit>,
    pub halt: Halt,
    pub tallies: Option<Arc<Tallies>>,
    pub rulebook: Arc<Rulebook>,
    pub sessions: Arc<Sessions>,
    pub relays: Arc<Relays>,
    pub signer: Option<Signer>,
    pub accounts: Arc<Accounts>,
    pub recovery: Recovery,
    pub sign_on: SignOn,
    pub oidc: Arc<Provider>,
    pub groups: Arc<Groups>,
    pub invites: Invites,
    pub remote_logins: Arc<RemoteLogins>,
    pub upstreams: Arc<Upstreams>,
    pub certificates: Arc<Certificates>,
    pub acme: Option<Arc<Acme>>,
    parts: Parts,
    orphans: Arc<Orphans>,
    memory: Option<Arc<Memory>>,
    _data_dir: Option<DataDir>,
}

pub struct Health {
    pub database: bool,
    /// Absent on one machine.
    pub redis: Option<bool>,
    pub is_ready: bool,
    /// Whether those who are signed in can be served.
    pub serves_checks: bool,
    pub clock: ClockHealth,
}

#[derive(serde::Serialize)]
pub struct ClockHealth {
    /// Whether it differs from those of both stores.
    pub wrong: bool,
    /// In seconds, as are the rest.
    pub ahead_of_database: Option<i64>,
    pub ahead_of_redis: Option<i64>,
    /// More than a few tell of a clock that has run ahead.
    pub proofs_refused_for: u64,
}

impl ClockHealth {
    pub fn is_notable(&self) -> bool {
        let skews = [self.ahead_of_database, self.ahead_of_redis]
            .into_iter()
            .flatten()
            .map(i64::unsigned_abs);
        skews.chain([self.proofs_refused_for]).any(|seconds| seconds > 5)
    }
}

impl Gateway {
    pub async fn start(
        config: Config,
        policy: Policy,
        metrics: Arc<Metrics>,
        log: &Arc<Sink>,
    ) -> Result<Arc<Self>, StartError> {
        bounds::check().map_err(StartError)?;
        // A replica that is given its secrets keeps nothing on disk.
        let needs_disk = config.store.database_url.is_none() || config.admin.token.is_none();
        let data_dir = needs_disk.then(|| DataDir::lock(&config.server.data_dir)).transpose()?;
        let life = Life::of(&config.server.data_dir);
        let master = master_key(&config, data_dir.as_ref(), life)?;
        let admin_token = secret(config.admin.token.as_ref(), data_dir.as_ref(), ADMIN_TOKEN)?;
        let audit = Audit::open(&config.audit, log, &metrics)
            .map_err(|error| StartError(format!("cannot open audit.file: {error}")))?;
        let (config, audit) = (Arc::new(config), Arc::new(audit));
        let is_shared = config.limits.shared && config.store.redis_url.is_some();
        let tallies = is_shared.then(|| Arc::new(Tallies::new(&master)));
        let ground =
            Arc::new(Ground { config, master, metrics, audit, halt: Halt::default(), tallies });
        let Ground { config, master, metrics, audit, halt, .. } = &*ground;

        let store = open_store(&ground).await?;
        let (board, memory) = open_board(&ground, &store, life).await?;
        let sessions = Sessions::start(&ground, store.clone()).await?;
        let verifier = Verifier::start(
            crate::settings::threads(config.server.verifiers),
            config.limits.verify_queue,
            metrics,
            halt,
        )
        .map_err(StartError::from_any)?;
        let background = Arbiter::new().handle();
        let relays = Relays::start(&ground, policy.own_origins(), &board, &verifier, &background)?;
        let profiles = Arc::new(Profiles::start(&ground, &relays, &store, &background));
        let upstreams = Upstreams::new(&policy, metrics);
        background.spawn(upstreams.clone().probe(halt.vital("prober")));
        let rulebook = Arc::new(Rulebook::new(policy, store.mirror.directory.clone(), &ground));
        let orphans = Arc::new(Orphans {
            ground: ground.clone(),
            store: store.clone(),
            rulebook: rulebook.clone(),
        });
        orphans.note_settings().await;
        background.spawn(orphans.clone().watch());
        let certificates = Certificates::new(&ground, &rulebook);
        let acme =
            config.tls.acme.is_enabled().then(|| Acme::new(&ground, &certificates, &store, &board));
        let groups = Groups::start(&ground, &store, &relays, &rulebook).await;
        let accounts = Arc::new(Accounts {
            store: store.clone(),
            sessions: sessions.clone(),
            rulebook: rulebook.clone(),
            profiles: profiles.clone(),
            mailer: Mailer::new(&ground).map_err(StartError::from_any)?.map(Arc::new),
            audit: audit.clone(),
        });
        let gateway = Arc::new(Self {
            config: config.clone(),
            master: master.clone(),
            admin_token,
            metrics: metrics.clone(),
            audit: audit.clone(),
            halt: halt.clone(),
            tallies: ground.tallies.clone(),
            rulebook: rulebook.clone(),
            sessions: sessions.clone(),
            signer: Signer::start(&ground, &store, &board, &relays).await?,
            recovery: Recovery::new(&ground, &accounts)?,
            sign_on: SignOn {
                sessions: sessions.clone(),
                board: board.clone(),
                links: master.vault("links")?,
            },
            oidc: Provider::start(&ground, &store, &sessions, &rulebook, &background)?,
            invites: Invites {
                store: store.clone(),
                rulebook: rulebook.clone(),
                audit: audit.clone(),
            },
            groups: groups.clone(),
            remote_logins: Arc::new(RemoteLogins::new(
                &ground, &store, &rulebook, &board, &relays, &sessions,
            )),
            accounts,
            relays,
            upstreams,
            certificates,
            acme: acme.transpose()?,
            parts: Parts {
                reusable: Arc::new(Reusable::new(metrics)),
                ground,
                rulebook,
                verifier,
                board,
                store,
                sessions,
                profiles,
                groups,
            },
            orphans,
            memory,
            _data_dir: data_dir,
        });
        actix::spawn(gateway.clone().sweep());
        if let Some(tallies) = gateway.tallies.clone() {
            background.spawn(tell_charges(
                tallies,
                gateway.parts.board.clone(),
                gateway.halt.vital("quotas"),
            ));
        }
        let _ = tokio::time::timeout(READY_WITHIN, gateway.parts.board.until_ready()).await;
        Ok(gateway)
    }

    /// Puts reloaded settings in force.
    pub async fn adopt(&self, policy: Policy, limits: Limits) {
        self.upstreams.adopt(&policy);
        self.groups.adopt(policy, limits).await;
        self.orphans.note_settings().await;
    }

    /// Starts an HTTP worker's end of the pipeline, on the current thread.
    pub fn start_pipeline(&self) -> Pipeline {
        Pipeline::start(self.parts.clone())
    }

    pub fn health(&self) -> Health {
        let Parts { store, board, .. } = &self.parts;
        let (database, redis) = (store.is_up(), board.is_shared().then(|| board.is_up()));
        let clock = ClockHealth {
            wrong: STORES.is_ours_wrong(),
            ahead_of_database: STORES.database.skew(),
            ahead_of_redis: STORES.redis.skew(),
            proofs_refused_for: board.closed_for(),
        };
        let is_ready = database && board.is_ready() && !clock.wrong;
        Health { database, redis, is_ready, serves_checks: !store.is_stale(), clock }
    }

    /// Takes proofs again after a clock that ran ahead has been put right. Says whether there was need.
    pub async fn reset_proofs(&self) -> Result<bool, Refusal> {
        let Parts { store, board, .. } = &self.parts;
        store.expect_current()?;
        if board.closed_for() <= READY_WITHIN.as_secs() {
            return Ok(false);
        }
        store.write(|tx| tx.note_correction()).await?;
        board.reopen().await.map(|()| true)
    }

    fn measure_clock(&self) {
        let clock = self.health().clock;
        for (against, skew) in [
            ("database", clock.ahead_of_database),
            ("redis", clock.ahead_of_redis),
            ("proofs", Some(-(clock.proofs_refused_for as i64))),
        ] {
            self.metrics.clock_skew.with_label_values(&[against]).set(skew.unwrap_or(0));
        }
    }

    /// Saves what a restart needs. Nothing may be served after this.
    pub fn stop(&self) -> std::io::Result<()> {
        self.audit.flush();
        let saved = self.memory.as_ref().map_or(Ok(()), |memory| memory.save());
        self.parts.store.settle();
        saved
    }

    async fn sweep(self: Arc<Self>) {
        let _vital = self.halt.vital("sweeper");
        let mail = self.metrics.map("limiter_mail", QUOTA_KEYS.get());
        let signer = self.metrics.map("limiter_signer", QUOTA_KEYS.get());
        loop {
            self.measure_clock();
            tokio::time::sleep(SWEEP_EVERY).await;
            mail.set(self.accounts.mailer.as_deref().map_or(0, Mailer::sweep) as i64);
            signer.set(self.signer.as_ref().map_or(0, Signer::sweep) as i64);
            self.rulebook.sweep();
            self.groups.measure();
            self.parts.board.sweep();
            self.relays.sweep();
            self.certificates.sweep();
            self.audit.sweep();
            if let Some(memory) = &self.memory {
                memory.sweep();
            }
        }
    }
}

/// While Redis is down nothing arrives, and each replica goes by its own counts.
async fn tell_charges(tallies: Arc<Tallies>, board: Arc<Board>, _vital: Vital) {
    for turn in 0u64.. {
        if let Some(charges) = tallies.gather(turn % 10 == 0) {
            let _ = tokio::time::timeout(TELL_EVERY, board.publish(Notice::Charges(charges))).await;
        }
        tokio::time::sleep(TELL_EVERY).await;
    }
}
