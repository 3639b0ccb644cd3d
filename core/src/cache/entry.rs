//! What the cache can hold, and when an entry is too old to use.

use jiff::Timestamp;

use crate::{Freshness, Secret, Token};

/// A type that can be cached. On disk every type is one string and an expiry.
pub(super) trait Value: Sized {
    /// Encodes the value for storing at the time `now`. It is `None` for a value with no expiry,
    /// which isn't cached.
    fn encode(&self, now: Timestamp) -> Option<Encoded>;

    /// The value that was stored, or `None` if `stored` is not of this type.
    fn decode(stored: &Encoded) -> Option<Self>;
}

/// A value in the form that is written to disk.
pub(super) struct Encoded {
    pub(super) text: Secret,
    pub(super) expires_at: Timestamp,
}

/// A value that was read from the cache.
pub(super) struct Entry<T> {
    pub(super) value: T,
    pub(super) encoded: Encoded,
    pub(super) stored_at: Timestamp,
}

/// Why an entry can't be used.
#[derive(Debug, PartialEq)]
pub(super) enum Stale {
    /// The caller asked for a new value.
    RefreshForced,
    /// It has less time left than the caller needs.
    Expiring,
    /// It was stored at a time that is now in the future. The clock has changed, so its expiry
    /// can't be trusted.
    ClockWentBack,
}

impl<T> Entry<T> {
    /// Why this entry doesn't satisfy `freshness`, or `None` if it does.
    pub(super) fn staleness(&self, freshness: Freshness, now: Timestamp) -> Option<Stale> {
        let left = now.duration_until(self.encoded.expires_at);
        match freshness {
            Freshness::New => Some(Stale::RefreshForced),
            _ if now < self.stored_at => Some(Stale::ClockWentBack),
            Freshness::ValidFor(margin) => {
                (left.is_negative() || left.unsigned_abs() <= margin).then_some(Stale::Expiring)
            }
        }
    }

    pub(super) fn is_fresh(&self, freshness: Freshness, now: Timestamp) -> bool {
        self.staleness(freshness, now).is_none()
    }
}

impl Value for Token {
    fn encode(&self, _: Timestamp) -> Option<Encoded> {
        Some(Encoded {
            text: self.secret().clone(),
            expires_at: self.expires_at()?,
        })
    }

    fn decode(stored: &Encoded) -> Option<Self> {
        Self::new(stored.text.clone(), Some(stored.expires_at), "the cache").ok()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn an_entry_is_stale_at_the_margin_and_after_the_clock_went_back() {
        let at = |second| Timestamp::from_second(second).unwrap();
        let entry = Entry {
            value: (),
            encoded: Encoded {
                text: Secret::new("t"),
                expires_at: at(1000),
            },
            stored_at: at(100),
        };
        let margin = Freshness::ValidFor(Duration::from_secs(60));
        for (freshness, now, expected) in [
            (margin, 939, None),
            (margin, 940, Some(Stale::Expiring)),
            (margin, 2000, Some(Stale::Expiring)),
            (margin, 99, Some(Stale::ClockWentBack)),
            (Freshness::New, 100, Some(Stale::RefreshForced)),
        ] {
            assert_eq!(entry.staleness(freshness, at(now)), expected, "{now}");
        }
    }
}
