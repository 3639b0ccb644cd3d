//! What the fuzzers share. They are ordinary tests that run a fixed, short sequence of cases.
//!
//! `FUZZ_CASES=1000000 cargo test -p reapi-gate fuzz` runs longer, and `FUZZ_SEED` picks another
//! sequence.

use fastrand::Rng;

/// Runs `case` many times. If it panics, this prints a seed with which the failing case runs first.
pub(crate) fn run(default_cases: u64, case: impl Fn(&mut Rng) + std::panic::RefUnwindSafe) {
    let setting = |name| std::env::var(name).ok().map(|value| value.parse().unwrap());
    let first: u64 = setting("FUZZ_SEED").unwrap_or(1);
    for seed in (first..).take(setting("FUZZ_CASES").unwrap_or(default_cases) as usize) {
        let passed = std::panic::catch_unwind(|| case(&mut Rng::with_seed(seed)));
        assert!(passed.is_ok(), "repeat this with FUZZ_SEED={seed}");
    }
}

/// Half of the time, changes, inserts or removes a few bytes, or cuts `bytes` short.
pub(crate) fn mutate(bytes: &mut Vec<u8>, random: &mut Rng) {
    while !bytes.is_empty() && random.bool() {
        let at = random.usize(..bytes.len());
        match random.u8(..5) {
            0 => bytes[at] = random.u8(..),
            1 => bytes[at] ^= 1 << random.u8(..8),
            2 => bytes.insert(at, random.u8(..)),
            3 => drop(bytes.remove(at)),
            _ => bytes.truncate(at),
        }
    }
}
