//! Falls back on a cached token that is close to its expiry while its issuer is unreachable.

use std::time::Duration;

use super::key::Key;
use super::marker::Marker;
use super::store;
use super::tokens::{Source, obtain};
use crate::{Context, Error, ErrorKind, Freshness, Result, Token};

/// A fallback must last long enough for the caller to use it.
const STILL_USABLE: Freshness = Freshness::ValidFor(Duration::from_secs(10));
/// A marker lasts as long as another process may wait for the lock.
const MARKER_LIFETIME: Duration = Duration::from_secs(90);

/// Like [`obtain`], but during an outage of the issuer it returns, with a warning, any cached token
/// that still works, even if that doesn't satisfy `freshness`. A refusal is always an error.
pub(crate) fn obtain_or_fall_back(
    cx: &Context,
    source: &dyn Source,
    freshness: Freshness,
) -> Result<Token> {
    let key = source.key();
    if let Some(token) = store::peek(cx, &key, freshness) {
        cx.debug(format_args!("found a fresh token under {}", key.to_hex()));
        return Ok(token);
    }
    let fallback = || store::peek::<Token>(cx, &key, STILL_USABLE);
    if fallback().is_none() {
        return obtain(cx, source, freshness);
    }
    match obtain(cx, &FailFast::new(cx, source), freshness) {
        Err(error) if error.is_outage() => {
            let token = fallback().ok_or_else(|| error.clone())?;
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

/// A source that sets a marker when its issuer is unreachable. Processes that were waiting for the
/// lock see the new marker and fail at once, instead of each repeating the same retries.
struct FailFast<'a> {
    source: &'a dyn Source,
    marker_key: Key,
    marker_before_wait: Option<Marker>,
}

impl<'a> FailFast<'a> {
    fn new(cx: &Context, source: &'a dyn Source) -> Self {
        let marker_key = source.key().with("outage", "");
        Self {
            source,
            marker_before_wait: Marker::get(cx, &marker_key),
            marker_key,
        }
    }
}

impl Source for FailFast<'_> {
    fn key(&self) -> Key {
        self.source.key()
    }

    fn mint(&self, cx: &Context, freshness: Freshness) -> Result<Token> {
        let marker = Marker::get(cx, &self.marker_key);
        if marker.is_some() && marker != self.marker_before_wait {
            let cause = "another process just failed to reach the issuer";
            return Err(Error::new(ErrorKind::Unavailable, cause, "try again"));
        }
        self.source.mint(cx, freshness).inspect_err(|error| {
            if error.is_outage() {
                Marker::set(cx, &self.marker_key, MARKER_LIFETIME);
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, RefCell};

    use super::*;
    use crate::Secret;
    use crate::token::expiry_after;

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
    fn a_process_that_waited_during_a_failure_does_not_repeat_it() {
        let home = tempfile::tempdir().unwrap();
        let cx = Context::from_vars([("HALLPASS_HOME", home.path())]);
        let issuer = Issuer {
            failure: None.into(),
            calls: 0.into(),
        };
        let get = || obtain_or_fall_back(&cx, &issuer, Freshness::default());
        get().unwrap();
        issuer.failure.replace(Some(ErrorKind::Unavailable));
        let waiter = FailFast::new(&cx, &issuer);

        get().unwrap();
        assert!(
            waiter
                .mint(&cx, Freshness::default())
                .unwrap_err()
                .is_outage()
        );
        assert_eq!(issuer.calls.get(), 2);
        // A caller that starts after the failure asks the issuer again.
        issuer.failure.replace(Some(ErrorKind::Expired));
        assert_eq!(get().unwrap_err().kind(), ErrorKind::Expired);
    }
}
