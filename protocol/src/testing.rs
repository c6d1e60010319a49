//! Fixtures for this crate's tests.

use nostr::prelude::{Event, Keys, SecretKey};
use proptest::test_runner::{Config, RngSeed};

use crate::keys::master::MasterKey;
use crate::proof::event::Template;

pub const NOW: u64 = 1_800_000_000;

pub fn keys(seed: u8) -> Keys {
    Keys::new(SecretKey::from_slice(&[seed; 32]).unwrap())
}

pub fn master() -> MasterKey {
    MasterKey::from_hex(&"ab".repeat(32)).unwrap()
}

pub fn signed(kind: u16, tags: &[[&str; 2]], content: &str) -> Event {
    Template::new(kind, NOW, tags, content).sign(&keys(1)).unwrap()
}

pub fn seeded() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(98),
        failure_persistence: None,
        cases: 512,
        ..Config::default()
    }
}
