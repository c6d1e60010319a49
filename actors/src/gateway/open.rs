//! What a gateway opens before it builds its parts: its secrets and its stores.

use std::sync::Arc;

use turnstr_protocol::Secret;
use turnstr_protocol::keys::master::MasterKey;

use crate::base::bounds::REVOCATIONS;
use crate::base::common::Common;
use crate::base::data_dir::{DATABASE, DataDir, MASTER_KEY, SPENT, Start};
use crate::base::error::StartError;
use crate::base::settings::Config;
use crate::state::ephemeral::{Ephemeral, Memory, Notices, Redis, RedisUrl};
use crate::state::store::{DatabaseUrl, KeyLoader, Location, Mirror, Store};

/// Finds what would stop a start. Each fault starts with its key.
pub fn check_store_urls(store: &crate::base::settings::Store) -> Vec<String> {
    let database =
        store.database_url.as_ref().and_then(|url| DatabaseUrl::parse(url.expose()).err());
    let redis = store.redis_url.as_ref().and_then(|url| RedisUrl::parse(url.expose()).err());
    database.map(|why| format!("store.database_url: {why}")).into_iter().chain(redis).collect()
}

pub(super) fn secret(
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

pub(super) fn master_key(
    config: &Config,
    data_dir: Option<&DataDir>,
    start: Start,
) -> Result<MasterKey, StartError> {
    let file = config.server.data_dir.join(MASTER_KEY);
    if config.store.master_key.is_none() && start == Start::Later && !file.exists() {
        return Err(StartError(format!(
            "the master key {} is missing; restore it, or set store.master_key",
            file.display()
        )));
    }
    MasterKey::from_hex(secret(config.store.master_key.as_ref(), data_dir, MASTER_KEY)?.expose())
        .map_err(StartError::in_file(&file))
}

pub(super) async fn open_store(common: &Common) -> Result<Arc<Store>, StartError> {
    let Common { config, master, metrics, supervisor, .. } = common;
    let location = match config.store.database_url {
        Some(_) => Location::Postgres(config.store.clone()),
        None => Location::Sqlite(config.server.data_dir.join(DATABASE)),
    };
    let mirror = Mirror::new(KeyLoader::new(master, &config.tokens)?, REVOCATIONS.get(), metrics);
    Store::open(mirror, location, &config.store, master, metrics, supervisor).await.map(Arc::new)
}

pub(super) async fn open_ephemeral(
    common: &Common,
    store: &Arc<Store>,
    start: Start,
) -> Result<(Arc<Ephemeral>, Option<Arc<Memory>>), StartError> {
    let Common { config, master, metrics, supervisor, .. } = common;
    // The vault's name is part of its key, so it cannot change.
    let (notices, vault) =
        (Arc::new(Notices::new(common.shared_counts.clone())), master.vault("board")?);
    if let Some(url) = &config.store.redis_url {
        let (name, timeout) = (&config.store.schema, config.store.timeout.0);
        let redis =
            Redis::start(url.expose(), name, timeout, notices.clone(), metrics, supervisor).await?;
        return Ok((Arc::new(Ephemeral::new(redis, notices, vault, store.clone(), metrics)), None));
    }
    let (file, window) = (config.server.data_dir.join(SPENT), config.nip98.window.secs());
    let memory = Memory::open(
        file.clone(),
        start,
        config.limits.spent_proofs,
        window,
        notices.clone(),
        metrics,
    );
    let memory = Arc::new(memory.map_err(StartError::in_file(&file))?);
    let ephemeral = Ephemeral::new(memory.clone(), notices, vault, store.clone(), metrics);
    Ok((Arc::new(ephemeral), Some(memory)))
}
