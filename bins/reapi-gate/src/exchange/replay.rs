//! Replay protection: remembers the GitHub tokens that this replica has exchanged, until they
//! expire.

use std::collections::HashMap;

use crate::policy::{Reason, Refusal};

const MAX_ENTRIES: usize = 200_000;
/// The seconds between two removals of expired entries. An entry is also kept this long after its
/// token expires, in case the clock is set back.
const MARGIN: f64 = 60.0;

#[derive(Default)]
pub(crate) struct UsedTokens {
    expiry_by_jti: HashMap<Box<str>, f64>,
    /// When expired entries were last removed.
    swept: f64,
}

impl UsedTokens {
    /// Records the token with id `jti` as used, and fails if it already was.
    pub(super) fn spend(&mut self, jti: &str, expires: f64, now: f64) -> Result<(), Refusal> {
        if (now - self.swept).abs() >= MARGIN {
            self.expiry_by_jti
                .retain(|_, expires| now < *expires + MARGIN);
            self.swept = now;
        }
        if self.expiry_by_jti.contains_key(jti) {
            return Err(Reason::Replayed
                .because("this token has been exchanged before; request a new one from GitHub"));
        }
        // When the table is full, refuse. Dropping an unexpired entry would let its token be
        // replayed.
        if self.expiry_by_jti.len() >= MAX_ENTRIES {
            return Err(Reason::Unavailable
                .because("the gate has made too many exchanges lately; try again"));
        }
        self.expiry_by_jti.insert(jti.into(), expires);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_table_refuses_until_its_tokens_expire() {
        let mut spent = UsedTokens::default();
        for n in 0..MAX_ENTRIES {
            spent.spend(&n.to_string(), 300.0, 0.0).unwrap();
        }
        assert_eq!(
            spent.spend("0", 300.0, 299.0).unwrap_err().reason,
            Reason::Replayed
        );
        assert_eq!(
            spent.spend("new", 600.0, 299.0).unwrap_err().reason,
            Reason::Unavailable
        );
        spent.spend("new", 600.0, 400.0).unwrap();
        assert_eq!(spent.expiry_by_jti.len(), 1);
    }
}
