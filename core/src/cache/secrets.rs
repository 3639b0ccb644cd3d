//! Caches secrets that aren't bearer tokens, and failures to get them.
//!
//! Bazel starts a helper for each URL. With this cache, only the first one asks the source.

use super::fill::get_or_fetch;
use super::key::Key;
use super::outcome::{ExpiringSecret, Failure, Outcome};
use crate::{Context, Freshness, Result};

/// What happens after a source has failed.
#[derive(Clone, Copy, PartialEq)]
pub enum Failures {
    /// The next caller asks the source again.
    Retried,
    /// Callers get the same error for a minute.
    Remembered,
}

/// The secret under `key`. `fetch` is called only if no process has a usable result cached.
pub fn obtain_secret(
    cx: &Context,
    key: &Key,
    failures: Failures,
    fetch: impl Fn(&Context) -> Result<ExpiringSecret>,
) -> Result<ExpiringSecret> {
    // The extra part keeps these entries apart from tokens that have the same key.
    let key = key.clone().with("memo", "");
    let outcome = get_or_fetch(cx, &key, Freshness::MOMENTARY, |cx| match fetch(cx) {
        Ok(secret) => Ok(Outcome::Secret(secret)),
        Err(error) if failures == Failures::Retried => Err(error),
        Err(error) => Ok(Outcome::Failure(Failure::new(cx, &error))),
    })?;
    match outcome {
        Outcome::Secret(secret) => Ok(secret),
        Outcome::Failure(failure) => Err(failure.into_error()),
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use jiff::{SignedDuration, Timestamp};

    use super::*;
    use crate::{Error, ErrorKind, Secret};

    fn fetches_for_two_calls(
        prepare: fn(&Context) -> Context,
        failures: Failures,
        answer: impl Fn(&Context) -> Result<ExpiringSecret>,
    ) -> u32 {
        let home = tempfile::tempdir().unwrap();
        let cx = prepare(&Context::from_vars([("HALLPASS_HOME", home.path())]));
        let fetches = Cell::new(0);
        let call = || {
            let secret = obtain_secret(&cx, &Key::default(), failures, |cx| {
                fetches.set(fetches.get() + 1);
                answer(cx)
            });
            secret
                .map(|secret| secret.text.expose().to_owned())
                .map_err(|error| (error.kind(), error.reason().to_owned()))
        };
        assert_eq!(call(), call());
        fetches.get()
    }

    #[test]
    fn a_result_is_kept_unless_it_is_short_lived_or_a_failure_to_retry() {
        for (failures, seconds, expected) in [
            (Failures::Retried, 600, 1),
            (Failures::Retried, 20, 2),
            (Failures::Retried, -1, 2),
            (Failures::Remembered, -1, 1),
        ] {
            let until = Timestamp::now() + SignedDuration::from_secs(seconds);
            let answer =
                |cx: &Context| ExpiringSecret::new(cx, Secret::new("pass wörd"), Some(until), "x");
            let fetches = fetches_for_two_calls(Context::clone, failures, answer);
            assert_eq!(fetches, expected, "{seconds}");
        }
    }

    #[test]
    fn a_context_can_remember_outages_while_it_retries_refusals() {
        let fetches = |prepare, kind| {
            fetches_for_two_calls(prepare, Failures::Retried, |_| {
                Err(Error::new(kind, "no", "wait"))
            })
        };
        let remembering: fn(&Context) -> Context = Context::remembering_outages;
        assert_eq!(fetches(remembering, ErrorKind::Unavailable), 1);
        assert_eq!(fetches(remembering, ErrorKind::Refused), 2);
        assert_eq!(fetches(Context::clone, ErrorKind::Unavailable), 2);
    }
}
