//! The one case in which a hit uses the network: a token that its issuer may have disowned.
//!
//! An entry's `stored_at` is when it was last minted or asked about, so the processes that share
//! it ask once a minute between them.

use std::time::Duration;

use jiff::Timestamp;

use super::store::{Entry, Slot};
use super::{Source, obtain, staleness};
use crate::{Context, Freshness, Result, Token};

const PERIOD_SECONDS: i64 = 60;
/// How soon a withdrawn token that couldn't be replaced is tried again.
const RETRY_SECONDS: i64 = 5;
/// How long to wait for another process that is asking.
const PATIENCE: Duration = Duration::from_secs(3);

/// A source whose tokens can stop working before they expire.
pub(crate) trait Revocable: Source {
    /// Asks the issuer, briefly. Without a clear answer it is `false`.
    fn is_withdrawn(&self, cx: &Context, token: &Token) -> bool;
}

/// Like [`obtain`], but a withdrawn token is replaced. Nothing that goes wrong in that fails the call.
pub(crate) fn obtain_live(
    cx: &Context,
    source: &impl Revocable,
    freshness: Freshness,
) -> Result<Token> {
    recheck(cx, source, freshness).map_or_else(|| obtain(cx, source, freshness), Ok)
}

/// When the cached token is next due to be asked about. Whoever holds a copy must come back then.
pub(crate) fn next_recheck(cx: &Context, source: &impl Revocable) -> Option<Timestamp> {
    let stored_at = Slot::of(cx, &source.key())?.read()?.stored_at;
    let now = cx.now().as_second();
    let wait = match PERIOD_SECONDS - (now - stored_at.as_second()) {
        wait @ 0..=PERIOD_SECONDS => wait.max(1),
        // The question couldn't be recorded, and coming back at once wouldn't change that.
        _ => PERIOD_SECONDS,
    };
    Timestamp::from_second(now + wait).ok()
}

/// The token to hand over, if the cached one was due to be asked about.
fn recheck(cx: &Context, source: &impl Revocable, freshness: Freshness) -> Option<Token> {
    let slot = Slot::of(cx, &source.key())?;
    let is_due = |entry: &Entry| {
        let now = cx.now();
        now.as_second() - entry.stored_at.as_second() >= PERIOD_SECONDS
            && staleness(entry, freshness, now).is_none()
    };
    slot.read().filter(is_due)?;
    let lock = slot.lock(&cx.with_deadline(PATIENCE)).ok()?;
    let Entry {
        mut token,
        stored_at,
    } = slot.read().filter(is_due)?;
    // A cache that can't record the question would have every call ask it.
    slot.write(&lock, &token, stored_at).ok()?;
    let mut head_start = 0;
    if source.is_withdrawn(cx, &token) {
        match source.mint(cx, freshness) {
            Ok(new) => token = new,
            Err(error) => {
                cx.warn(error.during("the cached token's key was withdrawn"));
                head_start = PERIOD_SECONDS - RETRY_SECONDS;
            }
        }
    }
    let asked_at = Timestamp::from_second(cx.now().as_second() - head_start).ok()?;
    let _ = slot.write(&lock, &token, asked_at);
    Some(token)
}
