//! The way of every token: look in the cache; lock, look again, mint; store; hand over.

mod key;
mod memo;
mod outage;
mod recheck;
mod store;

use std::time::Duration;

use jiff::Timestamp;
pub use key::Key;
pub use memo::{Failures, Held, recall};
pub(crate) use outage::obtain_or_live;
pub(crate) use recheck::{Revocable, next_recheck, obtain_live};
pub(crate) use store::clear;
use store::{Entry, Slot};

use crate::{Context, ErrorKind, Freshness, Result, Token};

/// Something that issues tokens for one identity.
pub(crate) trait Source {
    /// Says whose tokens these are, without touching the network.
    fn key(&self) -> Key;

    /// Gets a new token. `freshness` matters only to an issuer that has a cache of its own.
    fn mint(&self, cx: &Context, freshness: Freshness) -> Result<Token>;
}

/// Why a cached token won't do.
#[derive(Debug, PartialEq)]
enum Stale {
    Unwanted,
    RunningOut,
    /// It was stored in what is now the future, so its expiry can't be trusted either.
    ClockWentBack,
}

fn staleness(entry: &Entry, freshness: Freshness, now: Timestamp) -> Option<Stale> {
    match freshness {
        Freshness::New => Some(Stale::Unwanted),
        _ if now < entry.stored_at => Some(Stale::ClockWentBack),
        Freshness::ValidFor(margin) => {
            (entry.token.time_left(now) <= Some(margin)).then_some(Stale::RunningOut)
        }
    }
}

/// A token from `source`, minted only if no process has one that will do.
pub(crate) fn obtain(cx: &Context, source: &dyn Source, freshness: Freshness) -> Result<Token> {
    let Some(slot) = Slot::of(cx, &source.key()) else {
        return source.mint(cx, freshness);
    };
    let seen = slot.read();
    if let Some(entry) = &seen {
        let stale = staleness(entry, freshness, cx.now());
        cx.debug(format_args!(
            "found {}, stale: {stale:?}",
            slot.path().display()
        ));
        if stale.is_none() {
            return Ok(entry.token.clone());
        }
    }

    let lock = match slot.lock(cx) {
        Err(error) if error.kind() == ErrorKind::Io => {
            cx.debug(format_args!("going without the cache: {}", error.reason()));
            return source.mint(cx, freshness);
        }
        other => other?,
    };
    // A token that appeared while we waited is as new as one that we could mint. Taking it however
    // short it is keeps a crowd of callers to one mint.
    let usable = Freshness::ValidFor(Duration::from_secs(1));
    if let Some(entry) = slot.read()
        && seen.is_none_or(|old| old.token.secret().expose() != entry.token.secret().expose())
        && staleness(&entry, usable, cx.now()).is_none()
    {
        return Ok(entry.token);
    }

    let token = source.mint(cx, freshness)?;
    if let Err(error) = slot.write(&lock, &token, cx.now()) {
        cx.debug(format_args!("not cached: {}", error.reason()));
    }
    Ok(token)
}

/// The cached token under `key`, if it is still good. Never mints.
pub(crate) fn peek(cx: &Context, key: &Key) -> Option<Token> {
    peek_with(cx, key, Freshness::MOMENTARY)
}

fn peek_with(cx: &Context, key: &Key, freshness: Freshness) -> Option<Token> {
    let entry = Slot::of(cx, key)?.read()?;
    staleness(&entry, freshness, cx.now())
        .is_none()
        .then_some(entry.token)
}

/// Caches a token that came as a by-product. Failing to is harmless.
pub(crate) fn offer(cx: &Context, key: &Key, token: &Token) {
    if let Some(slot) = Slot::of(cx, key)
        && let Ok(lock) = slot.lock(&cx.with_deadline(Duration::ZERO))
    {
        let _ = slot.write(&lock, token, cx.now());
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};

    use super::*;
    use crate::Secret;
    use crate::token::expiry_after;

    struct Counter {
        lifetime: Option<u64>,
        mints: AtomicU32,
    }

    impl Source for Counter {
        fn key(&self) -> Key {
            Key::default().with("flow", "counter")
        }

        fn mint(&self, cx: &Context, _: Freshness) -> Result<Token> {
            let number = self.mints.fetch_add(1, Ordering::SeqCst) + 1;
            let expiry = expiry_after(cx.now(), self.lifetime);
            Token::new(Secret::new(format!("token-{number}")), expiry, "x")
        }
    }

    fn setup(lifetime: Option<u64>) -> (tempfile::TempDir, Context, Counter) {
        let home = tempfile::tempdir().unwrap();
        let cx = Context::from_vars([("HALLPASS_HOME", home.path())]);
        (
            home,
            cx,
            Counter {
                lifetime,
                mints: AtomicU32::new(0),
            },
        )
    }

    fn get(cx: &Context, source: &Counter) -> String {
        obtain(cx, source, Freshness::default())
            .unwrap()
            .secret()
            .expose()
            .to_owned()
    }

    #[test]
    fn a_token_is_stale_at_the_margin_and_after_the_clock_went_back() {
        let at = |second| Timestamp::from_second(second).unwrap();
        let token = Token::new(Secret::new("t"), Some(at(1000)), "x").unwrap();
        let entry = Entry {
            token,
            stored_at: at(100),
        };
        let margin = Freshness::ValidFor(Duration::from_secs(60));
        assert_eq!(staleness(&entry, margin, at(939)), None);
        assert_eq!(staleness(&entry, margin, at(940)), Some(Stale::RunningOut));
        assert_eq!(staleness(&entry, margin, at(2000)), Some(Stale::RunningOut));
        assert_eq!(
            staleness(&entry, margin, at(99)),
            Some(Stale::ClockWentBack)
        );
        assert_eq!(
            staleness(&entry, Freshness::New, at(100)),
            Some(Stale::Unwanted)
        );
    }

    #[test]
    fn a_crowd_causes_one_mint() {
        let (_home, cx, source) = setup(Some(3600));
        std::thread::scope(|scope| {
            for _ in 0..16 {
                scope.spawn(|| assert_eq!(get(&cx, &source), "token-1"));
            }
        });
    }

    #[test]
    fn short_and_undated_tokens_are_used_once() {
        for lifetime in [Some(20), None] {
            let (_home, cx, source) = setup(lifetime);
            assert_eq!(
                [get(&cx, &source), get(&cx, &source)],
                ["token-1", "token-2"]
            );
        }
    }

    #[test]
    fn damage_that_is_still_json_is_a_miss() {
        let (_home, cx, source) = setup(Some(3600));
        get(&cx, &source);
        let path = Slot::of(&cx, &source.key()).unwrap().path();
        let damaged = std::fs::read_to_string(&path)
            .unwrap()
            .replace("token-1", "token-9");
        std::fs::write(&path, damaged).unwrap();
        assert_eq!(get(&cx, &source), "token-2");
    }

    #[test]
    fn a_mint_prunes_old_entries_and_leaves_strangers_files() {
        let (home, cx, source) = setup(Some(3600));
        let folder = home.path().join("cache");
        std::fs::create_dir(&folder).unwrap();
        let key = "a".repeat(40);
        let names = [
            format!("{key}.json"),
            format!("{key}.lock"),
            "notes.json".to_owned(),
        ];
        for name in &names {
            let file = std::fs::File::create(folder.join(name)).unwrap();
            file.set_modified(std::time::UNIX_EPOCH).unwrap();
        }
        get(&cx, &source);
        assert_eq!(
            names.map(|name| folder.join(name).exists()),
            [false, false, true]
        );
    }
}
