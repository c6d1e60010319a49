//! Runs the target that `TURNSTR_FUZZ` names under libFuzzer.
#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| {
    let name = std::env::var("TURNSTR_FUZZ").unwrap_or_default();
    turnstr_fuzz::target(&name).expect("set TURNSTR_FUZZ to the name of a file in fuzz/src")
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));
