//! Errors for the refusals of Google's OAuth endpoints.

use super::scopes::Scopes;
use crate::internal::http::Refusal;
pub(super) use crate::login::Issued;
use crate::{Error, ErrorKind};

impl Issued {
    pub(super) fn scopes(&self) -> Option<Scopes> {
        self.scope().map(|list| Scopes::new([list]))
    }
}

/// The error for a refusal that needs no special handling. It quotes Google's message.
pub(super) fn refused(what: &str, refusal: &Refusal, next_step: &str) -> Error {
    Error::new(
        ErrorKind::Refused,
        format!("Google refused {what}: {refusal}"),
        next_step,
    )
}

pub(super) fn reauthentication_needed(login: &str) -> Error {
    Error::new(
        ErrorKind::ReauthenticationNeeded,
        "reauthentication needed: your organization limits how long a login lasts",
        format!("run `{login}`"),
    )
}

pub(super) fn expired(details: impl std::fmt::Display, login: &str) -> Error {
    let cause = format!("credentials expired or revoked: {details}");
    Error::new(ErrorKind::Expired, cause, format!("run `{login}`"))
}
