//! A bound on how much of something is held at once: in all, and by each holder, so that no one
//! client can take what everybody needs.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::quality::FixedState;
use nostr::prelude::PublicKey;
use parking_lot::Mutex;
use prometheus::IntGauge;
use turnstr_protocol::relay::RelayUrl;
use turnstr_protocol::web::forwarded::rate_limit_address;
use turnstr_protocol::{Code, Refusal};

/// Whose share something counts against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Holder {
    /// `None` is the gateway's own work.
    Address(Option<IpAddr>),
    Key(PublicKey),
    /// All the clients of another relay, by a hash of its URL.
    Relay(u64),
}

impl Holder {
    pub fn at(address: Option<IpAddr>) -> Self {
        Self::Address(address.map(rate_limit_address))
    }

    pub(crate) fn relay(url: &RelayUrl) -> Self {
        Self::Relay(FixedState::default().hash_one(url))
    }

    fn noun(self) -> &'static str {
        match self {
            Self::Address(_) => "address",
            Self::Key(_) => "key",
            Self::Relay(_) => "relay",
        }
    }
}

pub struct Budget {
    /// In the plural, for messages.
    what: &'static str,
    total: usize,
    share: usize,
    used: IntGauge,
    held: Mutex<HashMap<Holder, usize>>,
}

/// A part of a budget, given back when dropped.
pub struct Claim {
    budget: Arc<Budget>,
    holders: Vec<Holder>,
    amount: usize,
}

impl Budget {
    pub fn new(what: &'static str, total: usize, share: usize, used: IntGauge) -> Arc<Self> {
        Arc::new(Self { what, total, share, used, held: Mutex::default() })
    }

    pub fn total(&self) -> usize {
        self.total
    }

    pub fn free(&self) -> usize {
        self.total.saturating_sub(self.used.get() as usize)
    }

    /// One unit.
    pub fn slot(self: &Arc<Self>, holder: Holder) -> Result<Claim, Refusal> {
        self.claim(&[holder], 1)
    }

    /// Takes `amount` once from the total, and from the share of each holder.
    pub fn claim(self: &Arc<Self>, holders: &[Holder], amount: usize) -> Result<Claim, Refusal> {
        let mut claim = Claim { budget: self.clone(), holders: holders.into(), amount: 0 };
        claim.grow_to(amount).map(|()| claim)
    }
}

impl Claim {
    pub fn grow_to(&mut self, amount: usize) -> Result<(), Refusal> {
        if (self.amount, amount) == (0, 0) {
            return Ok(());
        }
        let Budget { what, total, share, used, held } = &*self.budget;
        let (mut held, more) = (held.lock(), amount.saturating_sub(self.amount));
        let is_over = |holder: &&Holder| held.get(holder).unwrap_or(&0) + more > *share;
        if let Some(holder) = self.holders.iter().find(is_over) {
            let noun = holder.noun();
            return Err(Code::RateLimited
                .because(format!("this {noun} has too many {what}; try again shortly")));
        }
        if used.get() as usize + more > *total {
            return Err(
                Code::Overloaded.because(format!("there are too many {what}; try again shortly"))
            );
        }
        self.enter(&mut held, amount);
        self.amount = amount;
        Ok(())
    }

    /// For what must not fail once it has begun. Going over a share refuses that holder's next claim.
    pub(crate) fn resize(&mut self, amount: usize) {
        self.enter(&mut self.budget.held.lock(), amount);
        self.amount = amount;
    }

    fn enter(&self, held: &mut HashMap<Holder, usize>, amount: usize) {
        self.budget.used.add(amount as i64 - self.amount as i64);
        for holder in &self.holders {
            match held.get(holder).unwrap_or(&0) + amount - self.amount {
                0 => held.remove(holder),
                left => held.insert(*holder, left),
            };
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_holder_at_its_share_leaves_room_for_others_until_the_total() {
        let budget = Budget::new("things", 10, 6, IntGauge::new("n", "n").unwrap());
        let [a, b, c] = [1, 2, 3].map(|id| Holder::Key(PublicKey::from_byte_array([id; 32])));
        let mut first = budget.claim(&[a], 5).unwrap();
        assert_eq!(first.grow_to(7).unwrap_err().code, Code::RateLimited);
        assert_eq!(budget.claim(&[b, a], 2).err().unwrap().code, Code::RateLimited);
        let second = budget.claim(&[b], 5).unwrap();
        assert_eq!(budget.slot(c).err().unwrap().code, Code::Overloaded);
        drop((first, second));
        assert_eq!((budget.used.get(), budget.held.lock().len()), (0, 0));
    }
}
