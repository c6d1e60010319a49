//! Replacing the master key. It blocks.

use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Path, PathBuf};

use turnstr_protocol::Secret;
use turnstr_protocol::keys::master::MasterKey;

use super::engine::sql::Intent;
use super::engine::sqlite::Sqlite;
use super::{Location, Result, SECRETS, SIGNER_IDENTITY, Tx};
use crate::base::data_dir::{DataDir, MASTER_KEY, read_secret, secret_at, sync_folder};
use crate::base::error::StartError;
use crate::base::{clock, settings};

pub struct Rekeyed {
    /// `None` if an earlier run had done the work.
    pub resealed: Option<usize>,
    /// Where the new key is.
    pub file: PathBuf,
    /// Whether the settings must be changed to name it.
    pub is_in_settings: bool,
}

/// The new key is read from `new_file`, and made there if need be. It is on disk before anything is
/// sealed under it, and a second run finishes one that was cut short.
pub fn rekey(
    data_dir: &Path,
    store: &settings::Store,
    signer: &settings::Signer,
    new_file: Option<&Path>,
) -> std::result::Result<Rekeyed, StartError> {
    let (location, _lock) = match store.database_url {
        Some(_) => (Location::Postgres(store.clone()), None),
        None => (super::copy::existing(data_dir)?, Some(DataDir::lock(data_dir)?)),
    };
    let (own_file, is_in_settings) = (data_dir.join(MASTER_KEY), store.master_key.is_some());
    let next = match (new_file, is_in_settings) {
        (Some(file), true) => file.to_owned(),
        (None, true) => return Err(StartError(
            "the master key is in the settings, so name a file for the new one with --new-key-file"
                .into(),
        )),
        (Some(_), false) => {
            return Err(StartError(format!(
                "the master key is {}, which is replaced; leave out --new-key-file",
                own_file.display()
            )));
        }
        (None, false) => own_file.with_added_extension("next"),
    };
    let parse = |secret: Secret, file: &Path| {
        MasterKey::from_hex(secret.expose()).map_err(StartError::in_file(file))
    };
    let old = store
        .master_key
        .clone()
        .map_or_else(|| read_secret(&own_file), Ok)
        .map_err(StartError::in_file(&own_file))?;
    let (old, new) = (parse(old, &own_file)?, parse(secret_at(&next)?, &next)?);
    if old.fingerprint() == new.fingerprint() {
        return Err(StartError(format!(
            "{} holds the present key; name a new file",
            next.display()
        )));
    }
    if !is_in_settings {
        // Root may be the one who runs this, and the gateway's user must still read the key.
        std::fs::metadata(&own_file)
            .and_then(|old| chown(&next, Some(old.uid()), None))
            .map_err(StartError::in_file(&next))?;
    }
    let resealed = location
        .open()
        .and_then(|mut sql| Tx::run(&mut *sql, Intent::Write, |tx| tx.rekey(&old, &new, signer)));
    let resealed = resealed.map_err(|fault| location.start_error(fault))?;
    if let Location::Sqlite(file) = &location {
        Sqlite::open(file).and_then(|sql| sql.scrub()).map_err(|fault| {
            StartError(format!("{}; run this again to finish", location.start_error(fault)))
        })?;
    }
    if !is_in_settings {
        std::fs::rename(&next, &own_file)
            .and_then(|()| sync_folder(&own_file))
            .map_err(StartError::in_file(&own_file))?;
    }
    Ok(Rekeyed { resealed, file: if is_in_settings { next } else { own_file }, is_in_settings })
}

impl Tx<'_> {
    fn rekey(
        &mut self,
        old: &MasterKey,
        new: &MasterKey,
        signer: &settings::Signer,
    ) -> Result<Option<usize>> {
        if self.sql.version()? == 0 {
            return Err(super::Fault::Database(
                "it holds no installation; check store.schema".into(),
            ));
        }
        if self.belongs_to(new)? {
            return Ok(None);
        }
        self.set_up(old)?;
        // Replicas that are still running seal nothing more until they have seen the new epoch, and stopped.
        self.lock_by("LOCK signing_keys, oidc_keys, hosted_keys, secrets IN EXCLUSIVE MODE", &[])?;
        // The old key gives this identity away, so it is kept only if clients may know it.
        if signer.is_enabled() || self.count("SELECT count(*) FROM hosted_keys", &[])? > 0 {
            let identity = old.nostr_keys(SIGNER_IDENTITY)?;
            self.add_secret(
                SIGNER_IDENTITY,
                &old.vault(SECRETS)?
                    .seal(identity.secret_key().as_secret_bytes(), SIGNER_IDENTITY.as_bytes())?,
            )?;
        }
        let count = self.reseal(old, new)?;
        self.set_meta("master_key", &new.fingerprint())?;
        // Their cookies and refresh tokens rest on the old key.
        self.end_grants("true", &[])?;
        self.execute("DELETE FROM sessions", &[])?;
        // So do mailed links.
        self.execute(
            "UPDATE accounts SET pending_email = NULL WHERE pending_email IS NOT NULL",
            &[],
        )?;
        self.raise_horizon(clock::now())?;
        if self.sql.is_concurrent() {
            self.begin_epoch()?;
        }
        Ok(Some(count))
    }
}
