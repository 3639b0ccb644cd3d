//! Caches bearer tokens. To *mint* a token is to get a new one from its issuer.

use super::fill::get_or_fetch;
use super::key::Key;
use crate::{Context, Freshness, Result, Token};

/// Something that issues tokens for one identity.
pub(crate) trait Source {
    /// The cache key of its tokens. Computing it must not use the network.
    fn key(&self) -> Key;

    /// Gets a new token. `freshness` matters only to an issuer that has a cache of its own.
    fn mint(&self, cx: &Context, freshness: Freshness) -> Result<Token>;
}

/// A token from `source`. One is minted only if no cached token satisfies `freshness`.
pub(crate) fn obtain(cx: &Context, source: &dyn Source, freshness: Freshness) -> Result<Token> {
    get_or_fetch(cx, &source.key(), freshness, |cx| {
        source.mint(cx, freshness)
    })
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};

    use super::*;
    use crate::Secret;
    use crate::cache::store::Slot;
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
    fn concurrent_callers_cause_one_mint() {
        let (_home, cx, source) = setup(Some(3600));
        std::thread::scope(|scope| {
            for _ in 0..16 {
                scope.spawn(|| assert_eq!(get(&cx, &source), "token-1"));
            }
        });
    }

    #[test]
    fn a_token_with_a_short_or_unknown_life_is_used_once() {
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
    fn a_mint_prunes_old_entries_and_leaves_other_files() {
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
