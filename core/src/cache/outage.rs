//! Getting through an issuer's outage on a token that is running out but still works.

use std::time::Duration;

use super::{Key, Source, obtain, offer, peek, peek_with};
use crate::internal::random;
use crate::token::expiry_after;
use crate::{Context, Error, ErrorKind, Freshness, Result, Token};

/// Enough for the caller to spend the token.
const LIVE: Freshness = Freshness::ValidFor(Duration::from_secs(10));
const MARK_SECONDS: u64 = 120;

/// Like [`obtain`], but `freshness` is a wish: while the issuer gives no answer, any cached token
/// that is still live will do, with a warning. A refusal is never passed over.
pub(crate) fn obtain_or_live(
    cx: &Context,
    source: &dyn Source,
    freshness: Freshness,
) -> Result<Token> {
    let key = source.key();
    if let Some(token) = peek_with(cx, &key, freshness) {
        cx.debug(format_args!("found a fresh token under {}", key.to_hex()));
        return Ok(token);
    }
    let live = || peek_with(cx, &key, LIVE);
    if live().is_none() {
        return obtain(cx, source, freshness);
    }
    let mark = key.clone().with("outage", "");
    let queued = Queued {
        source,
        seen: peek(cx, &mark),
        mark,
    };
    match obtain(cx, &queued, freshness) {
        Err(error) if error.is_outage() => {
            let token = live().ok_or_else(|| error.clone())?;
            let left = token.time_left(cx.now()).unwrap_or_default().as_secs();
            cx.warn(format_args!(
                "using a cached token that has {left} s left: {}",
                error.reason()
            ));
            Ok(token)
        }
        other => other,
    }
}

/// A source that leaves a mark when it finds its issuer out, so that the processes that waited
/// behind it don't each sit through the same retries.
struct Queued<'a> {
    source: &'a dyn Source,
    mark: Key,
    /// The mark from before the wait.
    seen: Option<Token>,
}

impl Source for Queued<'_> {
    fn key(&self) -> Key {
        self.source.key()
    }

    fn mint(&self, cx: &Context, freshness: Freshness) -> Result<Token> {
        let id = |mark: &Token| mark.secret().expose().to_owned();
        if peek(cx, &self.mark).is_some_and(|mark| Some(id(&mark)) != self.seen.as_ref().map(id)) {
            let cause = "its issuer has just failed another process";
            return Err(Error::new(ErrorKind::Unavailable, cause, "try again"));
        }
        let minted = self.source.mint(cx, freshness);
        if minted.as_ref().is_err_and(Error::is_outage) {
            let until = expiry_after(cx.now(), Some(MARK_SECONDS));
            offer(
                cx,
                &self.mark,
                &Token::new(random::secret()?, until, "a mark")?,
            );
        }
        minted
    }
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, RefCell};

    use super::*;
    use crate::Secret;

    struct Issuer {
        failure: RefCell<Option<ErrorKind>>,
        calls: Cell<u32>,
    }

    impl Source for Issuer {
        fn key(&self) -> Key {
            Key::default()
        }

        fn mint(&self, cx: &Context, _: Freshness) -> Result<Token> {
            self.calls.set(self.calls.get() + 1);
            match *self.failure.borrow() {
                Some(kind) => Err(Error::new(kind, "no", "wait")),
                None => Token::new(Secret::new("t"), expiry_after(cx.now(), Some(170)), "x"),
            }
        }
    }

    #[test]
    fn whoever_waited_behind_a_failure_does_not_repeat_it() {
        let home = tempfile::tempdir().unwrap();
        let cx = Context::from_vars([("HALLPASS_HOME", home.path())]);
        let issuer = Issuer {
            failure: None.into(),
            calls: 0.into(),
        };
        let get = || obtain_or_live(&cx, &issuer, Freshness::default());
        get().unwrap();
        issuer.failure.replace(Some(ErrorKind::Unavailable));
        let mark = issuer.key().with("outage", "");
        let waiter = Queued {
            source: &issuer,
            seen: peek(&cx, &mark),
            mark,
        };

        get().unwrap();
        assert!(
            waiter
                .mint(&cx, Freshness::default())
                .unwrap_err()
                .is_outage()
        );
        assert_eq!(issuer.calls.get(), 2);
        // One who comes later tries for itself.
        issuer.failure.replace(Some(ErrorKind::Expired));
        assert_eq!(get().unwrap_err().kind(), ErrorKind::Expired);
    }
}
