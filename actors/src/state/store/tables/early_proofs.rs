//! Used proofs that were dated ahead of the clock.

use turnstr_protocol::Unix;

use crate::state::store::Tx;
use crate::state::store::engine::sql::{Result, params};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct EarlyProof {
    pub hash: [u8; 16],
    pub expires_at: Unix,
}

impl Tx<'_> {
    /// Says of each whether it is new.
    pub(crate) fn add_early_proofs(&mut self, proofs: &[EarlyProof]) -> Result<Vec<bool>> {
        let mut sorted = proofs.to_vec();
        sorted.sort_unstable();
        let rows = sorted.iter().map(|proof| params![proof.hash, proof.expires_at]);
        let mut new = self.insert_new("early_proofs", "hash", rows)?;
        Ok(proofs.iter().map(|proof| new.remove(proof.hash.as_slice())).collect())
    }

    pub fn early_proofs(&mut self) -> Result<Vec<Vec<u8>>> {
        self.rows("SELECT hash FROM early_proofs", &[])
    }
}
