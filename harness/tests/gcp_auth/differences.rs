//! Compares `gcp-auth` with another client: both get a token, and the mocks report each token's
//! owner and scopes.

use hallpass_harness::Harness;

use super::scopes_of;
use crate::support::{Ran, manual};

/// An outcome that stands for any failure.
pub(super) const FAILS: &str = "fails";

/// What a row requires. An outcome is given by its start: the owner, then the scopes.
#[derive(Clone, Copy)]
pub(super) enum Expect {
    /// This outcome, and the very same from both.
    Both(&'static str),
    /// A difference, under its name in the manual.
    Differs {
        name: &'static str,
        ours: &'static str,
        theirs: &'static str,
    },
}

/// The owner and the scopes of the token on the first line of stdout.
pub(super) fn outcome(h: &Harness, ran: &Ran) -> String {
    if ran.code != Some(0) {
        return FAILS.to_owned();
    }
    let token = ran.stdout.lines().next().unwrap();
    format!(
        "{}: {};",
        h.token_owner(token).unwrap(),
        scopes_of(h, token)
    )
}

impl Expect {
    pub(super) fn is_met(self, ours: &str, theirs: &str) -> bool {
        match self {
            Self::Both(start) => ours == theirs && ours.starts_with(start),
            Self::Differs {
                name,
                ours: our_start,
                theirs: their_start,
            } => {
                let manual = manual::page("reference/gcp-auth.md");
                let rows = manual.matches(&format!("\n| {name} |")).count();
                assert_eq!(rows, 1, "the manual must list `{name}` once");
                ours != theirs && ours.starts_with(our_start) && theirs.starts_with(their_start)
            }
        }
    }
}
