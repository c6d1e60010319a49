//! One machine's record of spent proofs.
//!
//! It is saved at a clean stop. After a crash there is no file, and instead everything dated up to
//! the restart is refused.

use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::{fs, io};

use dashmap::{DashMap, Entry};
use turnstr_protocol::keys::master::sha256;
use turnstr_protocol::{Code, Refusal, Unix};

use super::{Key, Proof, Spend};
use crate::base::data_dir::{sync_folder, write_private};

const FORMAT: u64 = 1;
/// Many small shards keep each pause of a sweep, or of a growing table, short.
const SHARDS: usize = 256;

pub(super) struct Spent {
    /// Expiry times fit 32 bits until 2106, and there can be millions of them.
    proofs: DashMap<Key, u32, foldhash::fast::RandomState>,
    count: AtomicUsize,
    capacity: usize,
    window: u64,
    cutoff: AtomicU64,
    /// The latest expiry that a sweep has removed.
    forgotten: AtomicU64,
}

impl Spent {
    pub fn new(capacity: usize, window: u64, cutoff: Unix) -> Self {
        let proofs = DashMap::with_hasher_and_shard_amount(Default::default(), SHARDS);
        Self {
            proofs,
            count: 0.into(),
            capacity,
            window,
            cutoff: cutoff.into(),
            forgotten: 0.into(),
        }
    }

    pub fn cutoff(&self) -> Unix {
        self.cutoff.load(SeqCst)
    }

    pub fn closed_until(&self) -> Unix {
        self.cutoff().max(self.forgotten.load(SeqCst).saturating_sub(self.window))
    }

    /// What is on record stays, and all that is dated up to `cutoff` is refused.
    pub fn reopen(&self, cutoff: Unix) {
        self.cutoff.store(cutoff, SeqCst);
        self.forgotten.fetch_min(cutoff, SeqCst);
    }

    /// The latest expiry that has been forgotten.
    pub fn forgotten(&self) -> Unix {
        self.forgotten.load(SeqCst)
    }

    pub fn spend(&self, proof: Proof) -> Result<Spend, Refusal> {
        let Entry::Vacant(slot) = self.proofs.entry(proof.key) else { return Ok(Spend::Spent) };
        // A proof can expire, and be swept, between its own checks and this one.
        if proof.dated <= self.cutoff() || proof.good_until <= self.forgotten.load(SeqCst) {
            return Ok(Spend::Unknowable);
        }
        if self
            .count
            .fetch_update(SeqCst, SeqCst, |count| (count < self.capacity).then_some(count + 1))
            .is_err()
        {
            return Err(Code::Overloaded.because(
                "the record of used proofs is full (limits.spent_proofs); try again shortly",
            ));
        }
        slot.insert(proof.good_until.try_into().unwrap_or(u32::MAX));
        Ok(Spend::Fresh { cutoff: self.cutoff() })
    }

    pub fn contains(&self, key: Key) -> bool {
        self.proofs.contains_key(&key)
    }

    /// Returns how many are left.
    pub fn sweep(&self, now: Unix) -> usize {
        self.proofs.retain(|_, &mut good_until| {
            let is_live = Unix::from(good_until) + 1 >= now;
            if !is_live {
                self.forgotten.fetch_max(good_until.into(), SeqCst);
                self.count.fetch_sub(1, SeqCst);
            }
            is_live
        });
        self.count.load(SeqCst)
    }

    /// The file is four numbers (format, cutoff, forgotten, window), the proofs, and a SHA-256 of all that.
    pub fn save(&self, file: &Path) -> io::Result<()> {
        let mut bytes = [FORMAT, self.cutoff(), self.forgotten.load(SeqCst), self.window]
            .map(u64::to_be_bytes)
            .concat();
        for proof in &self.proofs {
            bytes.extend(proof.key().0);
            bytes.extend(proof.value().to_be_bytes());
        }
        bytes.extend(sha256(&bytes));
        write_private(file, &bytes)
    }

    /// Takes up a saved record. The file goes, since it is out of date as soon as we serve.
    pub fn load(file: &Path, capacity: usize, window: u64) -> io::Result<Option<Self>> {
        let bytes = match fs::read(file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            bytes => bytes?,
        };
        fs::remove_file(file)?;
        sync_folder(file)?;
        Ok(Self::parse(&bytes, capacity, window))
    }

    fn parse(bytes: &[u8], capacity: usize, window: u64) -> Option<Self> {
        let (bytes, _) =
            bytes.split_last_chunk().filter(|(bytes, hash)| sha256(bytes) == **hash)?;
        let (head, proofs) = bytes.split_first_chunk::<32>()?;
        let head: Vec<_> = head.as_chunks().0.iter().copied().map(u64::from_be_bytes).collect();
        let [FORMAT, cutoff, forgotten, old_window] = head[..] else { return None };
        // A wider window revives proofs that had expired, so they are remembered that much longer.
        let growth = window.saturating_sub(old_window);
        let spent = Self::new(capacity, window, cutoff);
        for proof in proofs.as_chunks::<20>().0 {
            let (key, good_until) =
                (Key(*proof.first_chunk()?), u32::from_be_bytes(*proof.last_chunk()?));
            spent.proofs.insert(key, good_until.saturating_add(growth.try_into().ok()?));
        }
        spent.count.store(spent.proofs.len(), SeqCst);
        let cutoff =
            if growth > 0 { cutoff.max(forgotten.saturating_sub(old_window)) } else { cutoff };
        Some(Self {
            cutoff: cutoff.into(),
            forgotten: forgotten.saturating_sub(old_window.saturating_sub(window)).into(),
            ..spent
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn proof(name: u8, dated: Unix, window: u64) -> Proof {
        Proof { key: Key::new("test", &[name]), dated, good_until: dated + window }
    }

    #[test]
    fn a_full_record_refuses_new_proofs_and_forgets_no_live_one() {
        let spent = Spent::new(1, 60, 0);
        assert_eq!(spent.spend(proof(1, 100, 60)), Ok(Spend::Fresh { cutoff: 0 }));
        assert_eq!(spent.spend(proof(2, 100, 60)).unwrap_err().code, Code::Overloaded);
        assert_eq!(spent.sweep(160), 1);
        assert_eq!(spent.spend(proof(1, 100, 60)), Ok(Spend::Spent));
    }

    #[test]
    fn a_swept_proof_never_passes_again_even_under_a_wider_window() {
        let folder = tempfile::tempdir().unwrap();
        let (spent, file) = (Spent::new(9, 60, 0), folder.path().join("spent"));
        assert_eq!(spent.spend(proof(1, 100, 60)), Ok(Spend::Fresh { cutoff: 0 }));
        assert_eq!(spent.sweep(200), 0);
        assert_eq!(spent.spend(proof(1, 100, 60)), Ok(Spend::Unknowable));
        assert_eq!(spent.spend(proof(2, 190, 60)), Ok(Spend::Fresh { cutoff: 0 }));
        spent.save(&file).unwrap();

        let spent = Spent::load(&file, 9, 600).unwrap().unwrap();
        spent.sweep(700);
        assert_eq!(spent.spend(proof(1, 100, 600)), Ok(Spend::Unknowable));
        assert_eq!(spent.spend(proof(2, 190, 600)), Ok(Spend::Spent));
        assert!(Spent::load(&file, 9, 600).unwrap().is_none());
    }
}
