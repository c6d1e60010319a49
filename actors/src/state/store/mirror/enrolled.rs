//! Which keys may have an account, so that a stranger's key costs no trip to the database.
//!
//! Only a gateway that runs alone keeps this. A replica would learn of others' accounts too late.

use std::hash::BuildHasher;

use foldhash::HashSet;
use foldhash::quality::RandomState;
use nostr::prelude::PublicKey;
use parking_lot::RwLock;

use crate::base::bounds::ENROLLED_KEYS;
use crate::state::store::Tx;
use crate::state::store::engine::sql::{Result, params};

const PAGE: u64 = 4096;

#[derive(Default)]
pub struct EnrolledKeys {
    /// Short hashes, which are never taken out. Without them, any key may have an account.
    hashes: RwLock<Option<HashSet<u32>>>,
    hasher: RandomState,
}

impl EnrolledKeys {
    /// To be called before anything else writes.
    pub fn load(&self, tx: &mut Tx) -> Result<()> {
        *self.hashes.write() = Some(HashSet::default());
        let (query, mut after) = (
            "SELECT pubkey FROM account_keys WHERE pubkey > ?1 ORDER BY pubkey LIMIT ?2",
            Vec::new(),
        );
        while self.hashes.read().is_some() {
            let page: Vec<PublicKey> = tx.rows(query, &params![after.as_slice(), PAGE])?;
            for key in &page {
                self.note(key);
            }
            let Some(last) = page.last() else { break };
            after = last.as_bytes().into();
        }
        Ok(())
    }

    pub fn note(&self, key: &PublicKey) {
        let mut hashes = self.hashes.write();
        let Some(known) = &mut *hashes else { return };
        known.insert(self.hash(key));
        if known.len() > ENROLLED_KEYS.get() {
            *hashes = None;
        }
    }

    pub fn len(&self) -> usize {
        self.hashes.read().as_ref().map_or(0, HashSet::len)
    }

    /// Whether it surely has none.
    pub fn lacks(&self, key: &PublicKey) -> bool {
        self.hashes.read().as_ref().is_some_and(|hashes| !hashes.contains(&self.hash(key)))
    }

    fn hash(&self, key: &PublicKey) -> u32 {
        self.hasher.hash_one(key) as u32
    }
}
