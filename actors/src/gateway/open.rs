//! What a gateway opens before it builds its parts: its secrets and its stores.

use std::sync::Arc;

use turnstr_protocol::Secret;
use turnstr_protocol::keys::master::MasterKey;

use crate::board::{Board, Memory, Notices, Redis, RedisUrl};
use crate::data_dir::{DATABASE, DataDir, Life, MASTER_KEY, SPENT};
use crate::error::StartError;
use crate::ground::Ground;
use crate::settings::Config;
use crate::store::{DatabaseUrl, KeyLoader, Location, Store};

/// Finds what would stop a start. Each fault starts with its key.
pub fn check_store_urls(store: &crate::settings::Store) -> Vec<String> {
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
    life: Life,
) -> Result<MasterKey, StartError> {
    let file = config.server.data_dir.join(MASTER_KEY);
    if config.store.master_key.is_none() && life == Life::Later && !file.exists() {
        return Err(StartError(format!(
            "the master key {} is missing; restore it, or set store.master_key",
            file.display()
        )));
    }
    MasterKey::from_hex(secret(config.store.master_key.as_ref(), data_dir, MASTER_KEY)?.expose())
        .map_err(StartError::in_file(&file))
}

pub(super) async fn open_store(ground: &Ground) -> Result<Arc<Store>, StartError> {
    let Ground { config, master, metrics, halt, .. } = ground;
    let location = match config.store.database_url {
        Some(_) => Location::Postgres(config.store.clone()),
        None => Location::Sqlite(config.server.data_dir.join(DATABASE)),
    };
    let loader = KeyLoader::new(master, &config.tokens)?;
    Store::open(location, &config.store, master, loader, metrics, halt).await.map(Arc::new)
}

pub(super) async fn open_board(
    ground: &Ground,
    store: &Arc<Store>,
    life: Life,
) -> Result<(Arc<Board>, Option<Arc<Memory>>), StartError> {
    let Ground { config, master, metrics, halt, .. } = ground;
    let (notices, vault) = (Arc::new(Notices::new(ground.tallies.clone())), master.vault("board")?);
    if let Some(url) = &config.store.redis_url {
        let (name, timeout) = (&config.store.schema, config.store.timeout.0);
        let redis =
            Redis::start(url.expose(), name, timeout, notices.clone(), metrics, halt).await?;
        return Ok((Arc::new(Board::new(redis, notices, vault, store.clone(), metrics)), None));
    }
    let (file, window) = (config.server.data_dir.join(SPENT), config.nip98.window.secs());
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
