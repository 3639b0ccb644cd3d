//! Checks periodically that a cached token hasn't been revoked. This is the only case in which a
//! cache hit uses the network.
//!
//! The time of the next check is kept in the entry, so all the processes that share a token make
//! one check a minute between them.

use std::time::Duration;

use jiff::Timestamp;

use super::entry::Entry;
use super::store::Slot;
use super::tokens::{Source, obtain};
use crate::internal::lock::Lock;
use crate::{Context, Freshness, Result, Token};

const PERIOD_SECONDS: i64 = 60;
/// How soon to try again when a revoked token couldn't be replaced.
const RETRY_SECONDS: i64 = 5;
/// How long to wait for another process that is making the check.
const LOCK_TIMEOUT: Duration = Duration::from_secs(3);

/// A source whose tokens can stop working before they expire.
pub(crate) trait Revocable: Source {
    /// Asks the issuer whether `token` has been revoked, with a short timeout. Without a clear
    /// answer it is `false`.
    fn is_withdrawn(&self, cx: &Context, token: &Token) -> bool;
}

/// When a token is next checked, in seconds since 1970. The file has no field for this: a check is
/// due one period after the entry's `stored_at`.
#[derive(Clone, Copy)]
struct NextCheck(i64);

impl NextCheck {
    fn of(entry: &Entry<Token>) -> Self {
        Self(entry.stored_at.as_second() + PERIOD_SECONDS)
    }

    fn seconds_from(self, now: Timestamp) -> i64 {
        self.0 - now.as_second()
    }

    /// Stores `token` with this schedule, or returns `None` if the cache can't be written.
    fn save(self, slot: &Slot, lock: &Lock, token: &Token) -> Option<()> {
        let stored_at = Timestamp::from_second(self.0 - PERIOD_SECONDS).ok()?;
        slot.write(lock, token, stored_at).ok()
    }
}

/// Like [`obtain`], but replaces a cached token that has been revoked. A failure of the check or of
/// the replacement doesn't fail the call.
pub(crate) fn obtain_unrevoked(
    cx: &Context,
    source: &impl Revocable,
    freshness: Freshness,
) -> Result<Token> {
    recheck(cx, source, freshness).map_or_else(|| obtain(cx, source, freshness), Ok)
}

/// When the cached token is next due for a check. A caller that keeps a copy should ask again then.
pub(crate) fn next_recheck(cx: &Context, source: &impl Revocable) -> Option<Timestamp> {
    let next = NextCheck::of(&Slot::of(cx, &source.key())?.read()?);
    let now = cx.now();
    let wait = match next.seconds_from(now) {
        wait @ 0..=PERIOD_SECONDS => wait.max(1),
        // The check is overdue because the cache can't be written. Asking again at once won't help.
        _ => PERIOD_SECONDS,
    };
    Timestamp::from_second(now.as_second() + wait).ok()
}

/// Checks the cached token if a check is due, and returns the token to use. `None` means that no
/// check was made.
fn recheck(cx: &Context, source: &impl Revocable, freshness: Freshness) -> Option<Token> {
    let slot = Slot::of(cx, &source.key())?;
    let is_due = |entry: &Entry<Token>| {
        let now = cx.now();
        NextCheck::of(entry).seconds_from(now) <= 0 && entry.is_fresh(freshness, now)
    };
    slot.read().filter(is_due)?;
    let lock = slot.lock(&cx.with_deadline(LOCK_TIMEOUT)).ok()?;
    let entry = slot.read().filter(is_due)?;
    // Skip the check if the cache can't be written, because then every call would make it.
    NextCheck::of(&entry).save(&slot, &lock, &entry.value)?;
    let (mut token, mut wait) = (entry.value, PERIOD_SECONDS);
    if source.is_withdrawn(cx, &token) {
        match source.mint(cx, freshness) {
            Ok(new) => token = new,
            Err(error) => {
                cx.warn(error.during("the cached token's key was withdrawn"));
                wait = RETRY_SECONDS;
            }
        }
    }
    NextCheck(cx.now().as_second() + wait).save(&slot, &lock, &token);
    Some(token)
}
