//! A model-based test of `tfo`'s rule, with real Terraform: a run changes only the state that
//! belongs to the module named, in the way that was shown or asked for.
//!
//! Each seed gives a sequence of things that people do, careless ones included. A model of the
//! repository says which state each module should have and what it declares. After each command,
//! the real states are checked against that.
//!
//! `HALLPASS_MODEL_SEED=N` replays one sequence. The ignored test runs new sequences for
//! `HALLPASS_MODEL_SECONDS`, and lists every kind of violation that it meets.

// The long run reports its counts as it ends.
#![allow(clippy::print_stdout)]

mod oracle;
mod repository;
mod session;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use session::{Counts, Session};

const STEPS: usize = 30;

fn number(variable: &str) -> Option<u64> {
    Some(std::env::var(variable).ok()?.parse().unwrap())
}

/// Runs a sequence for each seed, and fails if any breaks the rule. `None` without Terraform.
fn run(seeds: impl Iterator<Item = u64>) -> Option<Counts> {
    let (mut counts, mut violations) = (Counts::default(), BTreeMap::<_, Vec<_>>::new());
    for seed in seeds {
        let mut session = Session::start(seed, &mut counts)?;
        if let Err(violation) = (0..STEPS).try_for_each(|_| session.step()) {
            println!("seed {seed}: {violation}\n{}\n", session.history());
            violations.entry(violation.kind).or_default().push(seed);
        }
    }
    println!("{counts:?}");
    assert!(violations.is_empty(), "seeds by violation: {violations:#?}");
    Some(counts)
}

#[test]
fn a_few_random_sequences_keep_the_rule() {
    if let Some(seed) = number("HALLPASS_MODEL_SEED") {
        run([seed].into_iter());
    } else if let Some(counts) = run(1..=3) {
        // A `tfo` that refused everything would keep the rule too.
        assert!(counts.created > 0 && counts.destroyed > 0 && counts.failed_commands > 0);
    }
}

#[test]
#[ignore = "it runs for half an hour"]
fn many_random_sequences_keep_the_rule() {
    let seconds = number("HALLPASS_MODEL_SECONDS").unwrap_or(1800);
    let end = Instant::now() + Duration::from_secs(seconds);
    let first = number("HALLPASS_MODEL_SEED").unwrap_or(100);
    run((first..).take_while(|_| Instant::now() < end));
}
