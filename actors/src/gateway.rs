//! Builds the parts and the flows that HTTP workers share, in order. Nothing below names it.

use crate::groups::Groups;
use crate::invites::Invites;
use crate::oidc::Provider;
use std::sync::Arc;
use std::time::Duration;

use actix::Arbiter;
use turnstr_protocol::Secret;
use turnstr_protocol::keys::master::MasterKey;
use turnstr_protocol::policy::Policy;

use crate::account::Accounts;
use crate::board::{Board, Memory, Notices, Redis};
use crate::bounds::{self, QUOTA_KEYS};
use crate::connect::RemoteLogins;
use crate::data_dir::{ADMIN_TOKEN, DATABASE, DataDir, Life, MASTER_KEY, SPENT};
use crate::error::StartError;
use crate::ground::Ground;
use crate::limiter::Rulebook;
use crate::mail::Mailer;
use crate::observe::{Audit, Metrics, Sink};
use crate::pipeline::{Parts, Pipeline, Reusable};
use crate::profile::Profiles;
use crate::recovery::Recovery;
use crate::relay::Relays;
use crate::session::Sessions;
use crate::settings::Config;
use crate::sign_on::SignOn;
use crate::signer::Signer;
use crate::store::{KeyLoader, Location, Store};
use crate::verifier::Verifier;
use crate::vital::Halt;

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
    parts: Parts,
    memory: Option<Arc<Memory>>,
    _data_dir: Option<DataDir>,
}

pub struct Health {
    pub database: bool,
    /// Absent on one machine.
    pub redis: Option<bool>,
    pub is_ready: bool,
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
        let needs_disk = config.store.database_url.is_none() || config.admin_token.is_none();
        let data_dir = needs_disk.then(|| DataDir::lock(&config.data_dir)).transpose()?;
        let life = Life::of(&config.data_dir);
        let master = master_key(&config, data_dir.as_ref(), life)?;
        let admin_token = secret(config.admin_token.as_ref(), data_dir.as_ref(), ADMIN_TOKEN)?;
        let audit = Audit::open(&config.audit, log, &metrics)
            .map_err(|error| StartError(format!("cannot open audit.file: {error}")))?;
        let (config, audit) = (Arc::new(config), Arc::new(audit));
        let ground = Arc::new(Ground { config, master, metrics, audit, halt: Halt::default() });
        let Ground { config, master, metrics, audit, halt } = &*ground;

        let store = open_store(&ground).await?;
        let sessions = Sessions::start(&ground, store.clone()).await?;
        let (board, memory) = open_board(&ground, &store, life).await?;
        let verifier = Verifier::start(config.verifiers, config.limits.verify_queue, metrics, halt)
            .map_err(StartError::from_any)?;
        let background = Arbiter::new().handle();
        let relays = Relays::start(&ground, policy.own_origins(), &board, &verifier, &background)?;
        let profiles = Arc::new(Profiles::start(&ground, &relays, &store, &background));
        let rulebook = Arc::new(Rulebook::new(policy, &config.limits, metrics));

        let groups = Groups::start(&ground, &store, &relays, &rulebook).await;
        let accounts = Arc::new(Accounts {
            store: store.clone(),
            sessions: sessions.clone(),
            profiles: profiles.clone(),
            mailer: Mailer::new(config, metrics).map_err(StartError::from_any)?.map(Arc::new),
            audit: audit.clone(),
        });
        let gateway = Arc::new(Self {
            config: config.clone(),
            master: master.clone(),
            admin_token,
            metrics: metrics.clone(),
            audit: audit.clone(),
            halt: halt.clone(),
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
                groups: groups.clone(),
                rulebook: rulebook.clone(),
                audit: audit.clone(),
            },
            groups: groups.clone(),
            remote_logins: Arc::new(RemoteLogins::new(
                &ground, &rulebook, &board, &relays, &sessions,
            )),
            accounts,
            relays,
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
            memory,
            _data_dir: data_dir,
        });
        actix::spawn(gateway.clone().sweep());
        let _ = tokio::time::timeout(READY_WITHIN, gateway.parts.board.until_ready()).await;
        Ok(gateway)
    }

    /// Starts an HTTP worker's end of the pipeline, on the current thread.
    pub fn start_pipeline(&self) -> Pipeline {
        Pipeline::start(self.parts.clone())
    }

    pub fn health(&self) -> Health {
        let Parts { store, board, .. } = &self.parts;
        let (database, redis) = (store.is_up(), board.is_shared().then(|| board.is_up()));
        Health { database, redis, is_ready: database && board.is_ready() }
    }

    /// Saves what a restart needs. Nothing may be served after this.
    pub fn stop(&self) -> std::io::Result<()> {
        self.audit.flush();
        self.memory.as_ref().map_or(Ok(()), |memory| memory.save())
    }

    async fn sweep(self: Arc<Self>) {
        let _vital = self.halt.vital("sweeper");
        let mail = self.metrics.map("limiter_mail", QUOTA_KEYS.get());
        let signer = self.metrics.map("limiter_signer", QUOTA_KEYS.get());
        loop {
            tokio::time::sleep(SWEEP_EVERY).await;
            mail.set(self.accounts.mailer.as_deref().map_or(0, Mailer::sweep) as i64);
            signer.set(self.signer.as_ref().map_or(0, Signer::sweep) as i64);
            self.rulebook.sweep();
            self.groups.measure();
            self.parts.board.sweep();
            self.relays.sweep();
            self.audit.sweep();
            if let Some(memory) = &self.memory {
                memory.sweep();
            }
        }
    }
}

fn secret(
    given: Option<&Secret>,
    data_dir: Option<&DataDir>,
    file: &str,
) -> Result<Secret, StartError> {
    match (given, data_dir) {
        (Some(secret), _) => Ok(secret.clone()),
        (None, Some(data_dir)) => data_dir.secret(file),
        (None, None) => Err(StartError(format!("there is no data folder to keep {file} in"))),
    }
}

fn master_key(
    config: &Config,
    data_dir: Option<&DataDir>,
    life: Life,
) -> Result<MasterKey, StartError> {
    let file = config.data_dir.join(MASTER_KEY);
    if config.store.master_key.is_none() && life == Life::Later && !file.exists() {
        return Err(StartError(format!(
            "the master key {} is missing; restore it, or set store.master_key",
            file.display()
        )));
    }
    MasterKey::from_hex(secret(config.store.master_key.as_ref(), data_dir, MASTER_KEY)?.expose())
        .map_err(StartError::in_file(&file))
}

async fn open_store(ground: &Ground) -> Result<Arc<Store>, StartError> {
    let Ground { config, master, metrics, halt, .. } = ground;
    let location = match config.store.database_url {
        Some(_) => Location::Postgres(config.store.clone()),
        None => Location::Sqlite(config.data_dir.join(DATABASE)),
    };
    let loader = KeyLoader::new(master, &config.tokens)?;
    Store::open(location, &config.store, master, loader, metrics, halt).await.map(Arc::new)
}

async fn open_board(
    ground: &Ground,
    store: &Arc<Store>,
    life: Life,
) -> Result<(Arc<Board>, Option<Arc<Memory>>), StartError> {
    let Ground { config, master, metrics, halt, .. } = ground;
    let (notices, vault) = (Arc::<Notices>::default(), master.vault("board")?);
    if let Some(url) = &config.store.redis_url {
        let (name, timeout) = (&config.store.schema, config.store.timeout.0);
        let redis =
            Redis::start(url.expose(), name, timeout, notices.clone(), metrics, halt).await?;
        return Ok((Arc::new(Board::new(redis, notices, vault, store.clone(), metrics)), None));
    }
    let (file, window) = (config.data_dir.join(SPENT), config.nip98.window.secs());
    let memory = Memory::open(
        file.clone(),
        life,
        config.limits.spent_proofs,
        window,
        notices.clone(),
        metrics,
    );
    let memory = Arc::new(memory.map_err(StartError::in_file(&file))?);
    let board = Board::new(memory.clone(), notices, vault, store.clone(), metrics);
    Ok((Arc::new(board), Some(memory)))
}
