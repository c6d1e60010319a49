//! The data folder: held by one gateway at a time, and private to its user.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use turnstr_protocol::Secret;
use turnstr_protocol::text::decode_file;
use zeroize::Zeroizing;

use crate::base::error::StartError;

pub(crate) const DATABASE: &str = "turnstr.db";
pub(crate) const MASTER_KEY: &str = "master.key";
pub const ADMIN_TOKEN: &str = "admin.token";
pub(crate) const SPENT: &str = "spent.bin";

/// Whether a gateway has run in a folder before. If not, nothing can have been lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Start {
    First,
    Later,
}

impl Start {
    pub fn of(folder: &Path) -> Self {
        if folder.join(DATABASE).exists() { Self::Later } else { Self::First }
    }
}

pub(crate) struct DataDir {
    path: PathBuf,
    _lock: File,
}

impl DataDir {
    pub fn lock(path: &Path) -> Result<Self, StartError> {
        let unwritable = |error| {
            StartError(format!(
                "cannot write to the data folder {}: {error}; set server.data_dir",
                path.display()
            ))
        };
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(unwritable)?;
        let lock = private().truncate(false).open(path.join("lock")).map_err(unwritable)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.into(), _lock: lock }),
            Err(TryLockError::Error(error)) => Err(unwritable(error)),
            Err(TryLockError::WouldBlock) => Err(StartError(format!(
                "the data folder {} is in use by another turnstr; stop that one, or set server.data_dir",
                path.display()
            ))),
        }
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// The secret in the file `name`, made if there is none yet.
    pub fn secret(&self, name: &str) -> Result<Secret, StartError> {
        secret_at(&self.file(name))
    }
}

pub(crate) fn secret_at(file: &Path) -> Result<Secret, StartError> {
    if !file.exists() {
        let secret = Zeroizing::new(format!("{}\n", Secret::random::<32>().expose()));
        write_private(file, secret.as_bytes()).map_err(StartError::in_file(file))?;
    }
    read_secret(file).map_err(StartError::in_file(file))
}

fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.create(true).write(true).truncate(true).mode(0o600);
    options
}

/// Reads a secret however an editor saved it.
pub fn read_secret(file: &Path) -> io::Result<Secret> {
    let bytes = Zeroizing::new(read_capped(file, 64 * 1024)?);
    match Zeroizing::new(decode_file(&bytes).map_err(io::Error::other)?).trim() {
        "" => Err(io::Error::other("the file is empty")),
        secret => Ok(Secret::new(secret)),
    }
}

pub fn read_capped(file: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    io::Read::read_to_end(&mut io::Read::take(File::open(file)?, limit + 1), &mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(io::Error::other(format!("the file is larger than {} KiB", limit / 1024)));
    }
    Ok(bytes)
}

/// Writes a file that only its owner can read: whole or not at all, and durably.
pub(crate) fn write_private(file: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = file.with_added_extension("new");
    let mut output = private().open(&draft)?;
    output.write_all(bytes)?;
    output.sync_all()?;
    fs::rename(draft, file)?;
    sync_folder(file)
}

pub(crate) fn sync_folder(file: &Path) -> io::Result<()> {
    File::open(std::path::absolute(file)?.parent().unwrap_or(file))?.sync_all()
}
