//! Reads a value from the cache, or fetches and stores it. After a miss it takes the entry's lock
//! and reads again, so that concurrent processes fetch only once.

use std::time::Duration;

use super::entry::Value;
use super::key::Key;
use super::outage::unless_down;
use super::store::Slot;
use crate::{Context, ErrorKind, Freshness, Result};

/// The value under `key`. `fetch` is called only if no process has stored one that satisfies
/// `freshness`. When the cache can't be used, the fetched value is returned all the same.
pub(super) fn get_or_fetch<T: Value>(
    cx: &Context,
    key: &Key,
    freshness: Freshness,
    fetch: impl FnOnce(&Context) -> Result<T>,
) -> Result<T> {
    let Some(slot) = Slot::of(cx, key) else {
        return fetch(cx);
    };
    let mut stale_text = None;
    if let Some(entry) = slot.read::<T>() {
        let stale = entry.staleness(freshness, cx.now());
        cx.debug(format_args!(
            "found {}, stale: {stale:?}",
            slot.path().display()
        ));
        if stale.is_none() {
            return Ok(entry.value);
        }
        stale_text = Some(entry.encoded.text);
    }

    let lock = match slot.lock(cx) {
        Err(error) if error.kind() == ErrorKind::Io => {
            cx.debug(format_args!("going without the cache: {}", error.reason()));
            return fetch(cx);
        }
        other => other?,
    };
    // A value that another process stored while we waited for the lock is as new as one that we
    // could fetch. Accept it even if it expires soon, so that concurrent callers cause only one
    // fetch.
    let unexpired = Freshness::ValidFor(Duration::from_secs(1));
    if let Some(entry) = slot.read::<T>()
        && stale_text.is_none_or(|old| old.expose() != entry.encoded.text.expose())
        && entry.is_fresh(unexpired, cx.now())
    {
        return Ok(entry.value);
    }

    let value = match cx.remembers_outages() {
        true => unless_down(cx, key, fetch)?,
        false => fetch(cx)?,
    };
    if let Err(error) = slot.write(&lock, &value, cx.now()) {
        cx.debug(format_args!("not cached: {}", error.reason()));
    }
    Ok(value)
}
