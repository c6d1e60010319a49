//! All the parts that HTTP workers share, started in order.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, Arbiter};
use arc_swap::ArcSwap;
use turnstr_protocol::Secret;
use turnstr_protocol::challenge::{Challenge, Challenges, Purpose};
use turnstr_protocol::event::Template;
use turnstr_protocol::login::Prompt;
use turnstr_protocol::master::MasterKey;
use turnstr_protocol::origin::Origin;
use turnstr_protocol::policy::Policy;

use crate::board::{Board, Memory, Notices, Redis};
use crate::data_dir::{ADMIN_TOKEN, DATABASE, DataDir, MASTER_KEY, SPENT};
use crate::limiter::{Budget, Rules};
use crate::mail::Mailer;
use crate::observe::{Audit, Metrics, Sink};
use crate::profile::Profiles;
use crate::relay::Relays;
use crate::session::{Keeper, KeyLoader, Sessions};
use crate::signer::Signer;
use crate::store::{Location, Store};
use crate::verifier::Verifier;
use crate::vital::Halt;
use crate::{StartError, bounds, settings};

const SWEEP_EVERY: Duration = Duration::from_secs(5);
/// The longest that a start waits for fresh proofs to be taken.
const READY_WITHIN: Duration = Duration::from_secs(4);

/// The settings that hold until a restart.
#[derive(Clone)]
pub struct Config {
    pub public_url: Origin,
    pub title: String,
    pub data_dir: PathBuf,
    pub verifiers: usize,
    pub admin_token: Option<Secret>,
    pub longest_token_ttl: u64,
    pub store: settings::Store,
    pub login: settings::Login,
    pub nip98: settings::Nip98,
    pub tokens: settings::Tokens,
    pub limits: settings::Limits,
    pub relays: settings::Relays,
    pub profiles: settings::Profiles,
    pub mail: settings::Mail,
    pub audit: settings::Audit,
    pub signer: settings::Signer,
}

pub struct Gateway {
    pub config: Config,
    pub master: MasterKey,
    pub admin_token: Secret,
    pub metrics: Arc<Metrics>,
    pub audit: Arc<Audit>,
    pub halt: Halt,
    pub sessions: Arc<Sessions>,
    pub relays: Arc<Relays>,
    pub signer: Option<Signer>,
    rules: ArcSwap<Rules>,
    pub(crate) challenges: Challenges,
    pub(crate) verifier: Verifier,
    pub(crate) store: Arc<Store>,
    pub(crate) board: Arc<Board>,
    pub(crate) profiles: Profiles,
    pub(crate) logins: Arc<Budget>,
    /// What logins hold on the board, which outlasts their seats.
    pub(crate) login_bytes: Arc<Budget>,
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
        let halt = Halt::default();
        // A replica that is given its secrets keeps nothing on disk.
        let needs_disk = config.store.database_url.is_none() || config.admin_token.is_none();
        let data_dir = needs_disk.then(|| DataDir::lock(&config.data_dir)).transpose()?;
        let is_new = !config.data_dir.join(DATABASE).exists();
        let master = master_key(&config, data_dir.as_ref(), is_new)?;
        let admin_token = secret(config.admin_token.as_ref(), data_dir.as_ref(), ADMIN_TOKEN)?;
        let audit = Audit::open(&config.audit, log, &metrics);
        let audit = Arc::new(
            audit.map_err(|error| StartError(format!("cannot open audit.file: {error}")))?,
        );

        let location = match config.store.database_url {
            Some(_) => Location::Postgres(config.store.clone()),
            None => Location::Sqlite(config.data_dir.join(DATABASE)),
        };
        let loader = KeyLoader::new(&master, &config.tokens).map_err(StartError::from_any)?;
        let store =
            Arc::new(Store::open(location, &config.store, &master, loader, &metrics, &halt).await?);
        let mailer = Mailer::new(&config, &metrics).map_err(StartError::from_any)?;
        let sessions =
            Sessions::start(&config, &master, store.clone(), mailer, audit.clone(), &metrics).await;
        let sessions = Arc::new(sessions.map_err(StartError::from_any)?);
        Keeper {
            sessions: sessions.clone(),
            key_age: metrics.signing_key_age.clone(),
            _vital: halt.vital("session"),
        }
        .start();
        let (board, memory) = open_board(&config, &master, &store, is_new, &metrics, &halt).await?;
        let verifier =
            Verifier::start(config.verifiers, config.limits.verify_queue, &metrics, &halt)
                .map_err(StartError::from_any)?;

        let background = Arbiter::new().handle();
        let relays = Relays::start(
            &config,
            policy.own_origins(),
            &board,
            &verifier,
            &metrics,
            &halt,
            &background,
        );
        let relays = relays.map_err(StartError::from_any)?;
        let profiles = Profiles::start(&config, &relays, &store, &metrics, &halt, &background);
        let signer =
            Signer::start(&config, &master, (&store, &board, &relays), &audit, &metrics, &halt)
                .await?;
        let gateway = Arc::new(Self {
            rules: ArcSwap::from_pointee(Rules::new(policy, &config.limits, None, &metrics)),
            challenges: Challenges::new(&master),
            login_bytes: Budget::divided("uncollected logins", bounds::BOARD_BYTES, 8, &metrics),
            logins: Budget::new(
                "logins under way",
                config.login.max_pending,
                config.login.max_pending_per_ip,
                metrics.map("pending_logins", config.login.max_pending),
            ),
            _data_dir: data_dir,
            config,
            master,
            admin_token,
            metrics,
            audit,
            halt,
            sessions,
            relays,
            signer,
            verifier,
            store,
            board,
            profiles,
            memory,
        });
        actix::spawn(gateway.clone().sweep());
        let _ = tokio::time::timeout(READY_WITHIN, gateway.board.until_ready()).await;
        Ok(gateway)
    }

    pub fn rules(&self) -> Arc<Rules> {
        self.rules.load_full()
    }

    pub fn reload(&self, policy: Policy, limits: &settings::Limits) {
        self.rules.store(Arc::new(Rules::new(policy, limits, Some(&self.rules()), &self.metrics)));
    }

    /// The event that answers a native challenge, whose text is `text`.
    pub fn template(&self, text: &str, challenge: &Challenge, purpose: Purpose) -> Template {
        let (rules, title) = (self.rules(), &self.config.title);
        let prompt = match (purpose, challenge.app.as_deref()) {
            (Purpose::Link(_), _) => Prompt::Link(title),
            (Purpose::Recover(_), _) => Prompt::Recover(title),
            (_, None) => Prompt::GatewayLogin(title),
            (_, Some(name)) => {
                Prompt::AppLogin(rules.policy.app_named(name).map_or(name, |app| &app.title))
            }
        };
        prompt.template(&self.config.public_url, text, challenge.issued_at)
    }

    pub fn health(&self) -> Health {
        let database = self.store.is_up();
        let redis = self.board.is_shared().then(|| self.board.is_up());
        Health { database, redis, is_ready: database && self.board.is_ready() }
    }

    /// Saves what a restart needs. Nothing may be served after this.
    pub fn stop(&self) -> std::io::Result<()> {
        self.audit.flush();
        self.memory.as_ref().map_or(Ok(()), |memory| memory.save())
    }

    async fn sweep(self: Arc<Self>) {
        let _vital = self.halt.vital("sweeper");
        let gauges = [
            "limiter_addresses",
            "limiter_keys",
            "limiter_app_keys",
            "limiter_mail",
            "limiter_signer",
        ]
        .map(|map| self.metrics.map(map, bounds::QUOTA_KEYS.get()));
        loop {
            tokio::time::sleep(SWEEP_EVERY).await;
            let others = [
                self.sessions.mailer.as_deref().map_or(0, Mailer::sweep),
                self.signer.as_ref().map_or(0, Signer::sweep),
            ];
            for (gauge, entries) in
                gauges.iter().zip(self.rules().sweep().into_iter().chain(others))
            {
                gauge.set(entries as i64);
            }
            self.memory.iter().for_each(|memory| memory.sweep());
            self.board.sweep();
            self.relays.sweep();
            self.audit.sweep();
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
    is_new: bool,
) -> Result<MasterKey, StartError> {
    let file = config.data_dir.join(MASTER_KEY);
    if config.store.master_key.is_none() && !is_new && !file.exists() {
        return Err(StartError(format!(
            "the master key {} is missing; restore it, or set store.master_key",
            file.display()
        )));
    }
    MasterKey::from_hex(secret(config.store.master_key.as_ref(), data_dir, MASTER_KEY)?.expose())
        .map_err(StartError::in_file(&file))
}

async fn open_board(
    config: &Config,
    master: &MasterKey,
    store: &Arc<Store>,
    is_new: bool,
    metrics: &Metrics,
    halt: &Halt,
) -> Result<(Arc<Board>, Option<Arc<Memory>>), StartError> {
    let (notices, vault) =
        (Arc::<Notices>::default(), master.vault("board").map_err(StartError::from_any)?);
    if let Some(url) = &config.store.redis_url {
        let redis = Redis::start(
            url.expose(),
            &config.store.schema,
            config.store.timeout.0,
            notices.clone(),
            metrics,
            halt,
        )
        .await?;
        return Ok((Arc::new(Board::new(redis, notices, vault, store.clone(), metrics)), None));
    }
    let (file, window) = (config.data_dir.join(SPENT), config.nip98.window.secs());
    let memory = Memory::open(
        file.clone(),
        is_new,
        config.limits.spent_proofs,
        window,
        notices.clone(),
        metrics,
    );
    let memory = Arc::new(memory.map_err(StartError::in_file(&file))?);
    Ok((Arc::new(Board::new(memory.clone(), notices, vault, store.clone(), metrics)), Some(memory)))
}
