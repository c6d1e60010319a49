//! Inputs for the tests: the fuzzer's own words, in any order, among stray bytes.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};

pub fn run(check: fn(&[u8])) {
    let config = Config {
        rng_seed: RngSeed::Fixed(98),
        failure_persistence: None,
        cases: 2000,
        ..Config::default()
    };
    let piece = prop_oneof![4 => select(words()), 1 => vec(any::<u8>(), 1..4)];
    let outcome = TestRunner::new(config).run(&vec(piece, 0..12), |pieces| {
        check(&pieces.concat());
        Ok(())
    });
    outcome.unwrap();
}

/// A word is written as a JSON string, but for `\xNN`, which is one byte.
fn words() -> Vec<Vec<u8>> {
    let lines = include_str!("../words.dict").lines().filter(|line| line.starts_with('"'));
    let word = |line: &str| serde_json::from_str::<String>(&line.replace(r"\x", r"\u00")).unwrap();
    lines.map(|line| word(line).chars().map(|byte| byte as u8).collect()).collect()
}
