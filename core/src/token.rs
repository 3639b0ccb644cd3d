//! A bearer token with its expiry, and how fresh a caller needs it.

use std::fmt::Display;
use std::time::Duration;

use jiff::Timestamp;

use crate::error::unusable;
use crate::{Result, Secret};

/// A bearer token. It is always safe to put in a header.
#[derive(Clone, Debug)]
pub struct Token {
    secret: Secret,
    expires_at: Option<Timestamp>,
}

/// How fresh a cached token must be. A newly minted token is always accepted, even if it expires
/// sooner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Freshness {
    /// Accept a cached token that has more than this long left.
    ValidFor(Duration),
    /// Accept no cached token, and mint a new one.
    New,
}

impl Default for Freshness {
    /// More than three minutes left.
    fn default() -> Self {
        Self::ValidFor(Duration::from_secs(180))
    }
}

impl Freshness {
    /// The margin of [`MOMENTARY`](Self::MOMENTARY).
    pub(crate) const MOMENT: Duration = Duration::from_secs(30);
    /// Fresh enough for a value that is used at once, such as a token to exchange for another.
    pub(crate) const MOMENTARY: Self = Self::ValidFor(Self::MOMENT);
}

impl Token {
    /// Checks that `secret` is safe to put in a header. `origin` names its source in an error.
    pub(crate) fn new(
        secret: Secret,
        expires_at: Option<Timestamp>,
        origin: impl Display,
    ) -> Result<Self> {
        let text = secret.expose();
        if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(unusable(format!(
                "{origin} holds a token that is empty or has characters that no token has"
            )));
        }
        Ok(Self { secret, expires_at })
    }

    /// The token itself.
    pub fn secret(&self) -> &Secret {
        &self.secret
    }

    /// When it stops working, if the issuer said.
    pub fn expires_at(&self) -> Option<Timestamp> {
        self.expires_at
    }

    /// How long it has left at `now`, if the issuer said. An expired one has zero.
    pub fn time_left(&self, now: Timestamp) -> Option<Duration> {
        let left = now.duration_until(self.expires_at?);
        Some(left.try_into().unwrap_or_default())
    }
}

/// The expiry of a token that was asked for at `asked_at`, from OAuth's `expires_in`.
pub fn expiry_after(asked_at: Timestamp, expires_in: Option<u64>) -> Option<Timestamp> {
    let seconds = asked_at.as_second().checked_add_unsigned(expires_in?)?;
    Timestamp::from_second(seconds).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_that_could_split_a_header_is_refused() {
        for text in ["", "a b", "a\r\nX-Evil: 1", "é"] {
            assert!(
                Token::new(Secret::new(text), None, "x").is_err(),
                "{text:?}"
            );
        }
    }

    #[test]
    fn an_absurd_lifetime_is_no_expiry() {
        let at = Timestamp::from_second(100).unwrap();
        assert_eq!(expiry_after(at, Some(5)), Timestamp::from_second(105).ok());
        assert_eq!(expiry_after(at, Some(u64::MAX)), None);
        assert_eq!(expiry_after(at, Some(1 << 60)), None);
    }
}
