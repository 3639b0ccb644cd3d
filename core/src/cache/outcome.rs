//! The cached result of asking for a secret that isn't a bearer token: the secret, or the failure.

use std::fmt::Display;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::{SignedDuration, Timestamp};
use serde::Deserialize;
use serde_json::json;

use super::entry::{Encoded, Value};
use crate::{Context, Error, ErrorKind, Freshness, Result, Secret};

/// How long a secret with no known expiry is used before its source is asked again.
const DEFAULT_LIFETIME: SignedDuration = SignedDuration::from_mins(5);
const MAX_LIFETIME: SignedDuration = SignedDuration::from_hours(1);
/// How long a failure is remembered.
const FAILURE_LIFETIME: Duration = Duration::from_secs(60);
/// Added to a remembered error, so that the user knows why trying again changes nothing.
const NOTE: &str = " (this answer stands for a minute)";

/// Any secret, such as a password or a key pair as JSON, with the time until which it may be used.
pub struct ExpiringSecret {
    /// The secret.
    pub text: Secret,
    /// When to ask its source again.
    pub until: Timestamp,
}

impl ExpiringSecret {
    /// A secret whose expiry is unknown. It is used for five minutes.
    pub fn undated(cx: &Context, text: Secret) -> Self {
        Self {
            text,
            until: cx.now() + DEFAULT_LIFETIME,
        }
    }

    /// A secret that is used until `expires_at`, and for an hour at most. It is an error, which
    /// names `origin`, if that time has passed.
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
                until: at.min(cx.now() + MAX_LIFETIME),
            }),
            Some(at) => Err(Error::new(
                ErrorKind::Expired,
                format!("the credential from {origin} expired at {at:.0}"),
                "renew it, or check this machine's clock",
            )),
        }
    }
}

/// An error that later callers get without asking the source again.
pub(super) struct Failure {
    /// Whether the source has no credential at all, as opposed to one that it failed to give.
    is_absent: bool,
    cause: String,
    next_step: String,
    expires_at: Timestamp,
}

impl Failure {
    pub(super) fn new(cx: &Context, error: &Error) -> Self {
        Self {
            is_absent: error.kind() == ErrorKind::NotAuthenticated,
            cause: error.reason().to_owned(),
            next_step: error.next_step().trim_end_matches(NOTE).to_owned(),
            expires_at: cx.now() + FAILURE_LIFETIME + Freshness::MOMENT,
        }
    }

    pub(super) fn into_error(self) -> Error {
        if self.is_absent {
            return Error::absent(self.cause, self.next_step);
        }
        let next_step = format!("{}{NOTE}", self.next_step);
        Error::new(ErrorKind::Unavailable, self.cause, next_step)
    }
}

/// What came of asking a source for its secret.
pub(super) enum Outcome {
    Secret(ExpiringSecret),
    Failure(Failure),
}

/// An [`Outcome`] on disk is this JSON object, in base64.
#[derive(Deserialize)]
struct Stored {
    outcome: StoredOutcome,
}

/// The two strings of a failure are its cause and its next step.
#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum StoredOutcome {
    Text(Secret),
    Absent(String, String),
    Failed(String, String),
}

impl Value for Outcome {
    fn encode(&self, now: Timestamp) -> Option<Encoded> {
        let (outcome, expires_at) = match self {
            Self::Secret(secret) => (json!({"text": secret.text.expose()}), secret.until),
            Self::Failure(failure) => {
                let name = if failure.is_absent {
                    "absent"
                } else {
                    "failed"
                };
                let words = [&failure.cause, &failure.next_step];
                (json!({name: words}), failure.expires_at)
            }
        };
        // Include the time, so that a process that waited for the lock can tell this new outcome
        // from an identical one that had expired.
        let stored = json!({"outcome": outcome, "at": now}).to_string();
        Some(Encoded {
            text: Secret::new(BASE64_STANDARD.encode(stored)),
            expires_at,
        })
    }

    fn decode(stored: &Encoded) -> Option<Self> {
        let json = BASE64_STANDARD.decode(stored.text.expose()).ok()?;
        let failure = |is_absent, cause, next_step| {
            Self::Failure(Failure {
                is_absent,
                cause,
                next_step,
                expires_at: stored.expires_at,
            })
        };
        Some(
            match serde_json::from_slice::<Stored>(&json).ok()?.outcome {
                StoredOutcome::Text(text) => Self::Secret(ExpiringSecret {
                    text,
                    until: stored.expires_at,
                }),
                StoredOutcome::Absent(cause, next_step) => failure(true, cause, next_step),
                StoredOutcome::Failed(cause, next_step) => failure(false, cause, next_step),
            },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_is_that_of_earlier_releases() {
        let at = Timestamp::from_second(60).unwrap();
        for outcome in [
            json!({"text": "pass wörd"}),
            json!({"absent": ["no login", "log in"]}),
            json!({"failed": ["no answer", "wait"]}),
        ] {
            let json = json!({"outcome": outcome, "at": "1970-01-01T00:01:00Z"});
            let stored = Encoded {
                text: Secret::new(BASE64_STANDARD.encode(json.to_string())),
                expires_at: at,
            };
            let again = Outcome::decode(&stored).unwrap().encode(at).unwrap();
            assert_eq!(again.text.expose(), stored.text.expose(), "{outcome}");
            assert_eq!(again.expires_at, at);
        }
    }
}
