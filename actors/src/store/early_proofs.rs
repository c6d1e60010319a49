//! Used proofs that were dated ahead of the clock.

use turnstr_protocol::Unix;

use super::Tx;
use super::sql::{Result, params};

impl Tx<'_> {
    /// Says whether the proof is new.
    pub fn add_early_proof(&mut self, hash: &[u8], expires_at: Unix) -> Result<bool> {
        let statement =
            "INSERT INTO early_proofs VALUES (?1, ?2) ON CONFLICT DO NOTHING RETURNING expires_at";
        Ok(self.row::<Unix>(statement, &params![hash, expires_at])?.is_some())
    }

    pub fn early_proofs(&mut self) -> Result<Vec<Vec<u8>>> {
        self.rows("SELECT hash FROM early_proofs", &[])
    }

    /// Their rate is capped, so this is never much work.
    pub(super) fn sweep_early_proofs(&mut self, now: Unix) -> Result<()> {
        self.execute("DELETE FROM early_proofs WHERE expires_at < ?1", &params![now])
    }
}
