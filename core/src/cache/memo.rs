//! Answers that aren't bearer tokens, on the way of every token: a key pair, a password, or the
//! news that there is none. Bazel asks about each URL, and they all get the first one's answer.

use std::fmt::Display;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::{SignedDuration, Timestamp};
use serde::Deserialize;
use serde_json::json;

use super::{Key, Source, obtain};
use crate::{Context, Error, ErrorKind, Freshness, Result, Secret, Token};

/// How long a secret that names no expiry is used before its source is asked again.
const UNDATED: SignedDuration = SignedDuration::from_mins(5);
const LONGEST: SignedDuration = SignedDuration::from_hours(1);
/// An entry isn't used in its last half minute, so a failure stands for one minute.
const FAILURE: SignedDuration = SignedDuration::from_secs(90);
const FRESHNESS: Freshness = Freshness::ValidFor(Duration::from_secs(30));

/// Any secret text, and until when it may be used.
pub struct Held {
    /// The secret.
    pub text: Secret,
    /// When to stop using it.
    pub until: Timestamp,
}

impl Held {
    /// Holds a secret that names no expiry for five minutes.
    pub fn undated(cx: &Context, text: Secret) -> Self {
        Self {
            text,
            until: cx.now() + UNDATED,
        }
    }

    /// Refuses what `origin` gave if it has expired.
    pub fn new(
        cx: &Context,
        text: Secret,
        expires_at: Option<Timestamp>,
        origin: impl Display,
    ) -> Result<Self> {
        match expires_at {
            None => Ok(Self::undated(cx, text)),
            Some(at) if at > cx.now() => Ok(Self {
                text,
                until: at.min(cx.now() + LONGEST),
            }),
            Some(at) => Err(Error::new(
                ErrorKind::Expired,
                format!("the credential from {origin} expired at {at:.0}"),
                "renew it, or check this machine's clock",
            )),
        }
    }
}

/// Whether a source that failed is asked again at once.
#[derive(Clone, Copy, PartialEq)]
pub enum Failures {
    /// The next caller asks again.
    Retried,
    /// Callers get the same error for a minute.
    Remembered,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Outcome {
    Text(Secret),
    Absent(String, String),
    Failed(String, String),
}

#[derive(Deserialize)]
struct Packed {
    outcome: Outcome,
}

struct Memo<'a, F> {
    key: &'a Key,
    failures: Failures,
    ask: F,
}

impl<F: Fn(&Context) -> Result<Held>> Source for Memo<'_, F> {
    fn key(&self) -> Key {
        self.key.clone().with("memo", "")
    }

    fn mint(&self, cx: &Context, _: Freshness) -> Result<Token> {
        let (outcome, until) = match (self.ask)(cx) {
            Ok(held) => (json!({"text": held.text.expose()}), held.until),
            Err(error) if self.failures == Failures::Retried => return Err(error),
            Err(error) => {
                let is_absent = error.kind() == ErrorKind::NotAuthenticated;
                let name = if is_absent { "absent" } else { "failed" };
                let words = [error.reason(), error.next_step()];
                (json!({name: words}), cx.now() + FAILURE)
            }
        };
        // The time lets those who waited tell this answer from an equal one that had run out.
        let packed = json!({"outcome": outcome, "at": cx.now()}).to_string();
        let packed = Secret::new(BASE64_STANDARD.encode(packed));
        Token::new(packed, Some(until), "the cache")
    }
}

/// What `ask` gives, asked only if no process has an answer under `key` that will do.
pub fn recall(
    cx: &Context,
    key: &Key,
    failures: Failures,
    ask: impl Fn(&Context) -> Result<Held>,
) -> Result<Held> {
    let token = obtain(cx, &Memo { key, failures, ask }, FRESHNESS)?;
    let json = BASE64_STANDARD.decode(token.secret().expose()).ok();
    let packed = json.and_then(|json| serde_json::from_slice::<Packed>(&json).ok());
    let (Some(packed), Some(until)) = (packed, token.expires_at()) else {
        let cause = "the cache holds an answer that can't be read";
        return Err(Error::invalid(cause, "delete the cache's folder"));
    };
    match packed.outcome {
        Outcome::Text(text) => Ok(Held { text, until }),
        Outcome::Absent(cause, next_step) => Err(Error::absent(cause, next_step)),
        Outcome::Failed(cause, next_step) => Err(Error::new(
            ErrorKind::Unavailable,
            cause,
            format!("{next_step} (this answer stands for a minute)"),
        )),
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    fn asks_for_two_calls(failures: Failures, answer: impl Fn(&Context) -> Result<Held>) -> u32 {
        let home = tempfile::tempdir().unwrap();
        let cx = Context::from_vars([("HALLPASS_HOME", home.path())]);
        let asks = Cell::new(0);
        let call = || {
            let held = recall(&cx, &Key::default(), failures, |cx| {
                asks.set(asks.get() + 1);
                answer(cx)
            });
            held.map(|held| held.text.expose().to_owned())
                .map_err(|error| (error.kind(), error.to_string()))
        };
        assert_eq!(call(), call());
        asks.get()
    }

    #[test]
    fn an_answer_is_kept_unless_it_is_short_or_a_failure_to_retry() {
        let lasting = |seconds| {
            let until = Timestamp::now() + SignedDuration::from_secs(seconds);
            move |cx: &Context| Held::new(cx, Secret::new("pass wörd"), Some(until), "x")
        };
        assert_eq!(asks_for_two_calls(Failures::Retried, lasting(600)), 1);
        assert_eq!(asks_for_two_calls(Failures::Retried, lasting(20)), 2);
        assert_eq!(asks_for_two_calls(Failures::Retried, lasting(-1)), 2);
        assert_eq!(asks_for_two_calls(Failures::Remembered, lasting(-1)), 1);
    }
}
