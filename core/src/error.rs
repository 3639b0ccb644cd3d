//! The crate's error type: a kind for programs to match on, and a one-line message for people.

use std::fmt::{self, Display};

/// The kinds of failure, grouped by what the caller should do about them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// No credentials were found.
    NotAuthenticated,
    /// The credentials expired or were revoked.
    Expired,
    /// The organization's session policy wants a new login.
    ReauthenticationNeeded,
    /// A flow was named that doesn't exist.
    UnknownFlow,
    /// The browser didn't finish the login in time.
    BrowserTimedOut,
    /// The user declined.
    Cancelled,
    /// The login doesn't cover a scope that was asked for.
    ScopeNotGranted,
    /// The metadata server didn't answer.
    MetadataUnavailable,
    /// The source identity may not impersonate the target.
    ImpersonationDenied,
    /// A server refused for any other reason.
    Refused,
    /// A server, a program or a lock gave no usable answer. Trying again may help.
    Unavailable,
    /// A file, variable or argument is missing or wrong.
    Invalid,
    /// A local file couldn't be read or written.
    Io,
}

/// A failure. It displays as one line that gives the cause and the next step, and no secret.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    cause: String,
    next_step: String,
    is_outage: bool,
}

/// A result whose error is [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    #[doc(hidden)]
    pub fn new(kind: ErrorKind, cause: impl Display, next_step: impl Display) -> Self {
        Self {
            kind,
            cause: one_line(&cause.to_string()),
            next_step: one_line(&next_step.to_string()),
            is_outage: kind == ErrorKind::Unavailable,
        }
    }

    #[doc(hidden)]
    pub fn invalid(cause: impl Display, next_step: impl Display) -> Self {
        Self::new(ErrorKind::Invalid, cause, next_step)
    }

    /// The error for having no credential at all. A public download can go on without one.
    #[doc(hidden)]
    pub fn absent(cause: impl Display, next_step: impl Display) -> Self {
        Self::new(ErrorKind::NotAuthenticated, cause, next_step)
    }

    /// Prefixes the cause with what was being done.
    #[doc(hidden)]
    #[must_use]
    pub fn during(self, what: impl Display) -> Self {
        let cause = one_line(&format!("{what}: {}", self.cause));
        Self { cause, ..self }
    }

    /// Replaces the next step with one that fits the caller better.
    #[doc(hidden)]
    #[must_use]
    pub fn with_next_step(self, next_step: impl Display) -> Self {
        let next_step = one_line(&next_step.to_string());
        Self { next_step, ..self }
    }

    /// Changes the kind. That doesn't change whether the error [is an outage](Self::is_outage).
    pub(crate) fn with_kind(self, kind: ErrorKind) -> Self {
        Self { kind, ..self }
    }

    /// Whether a service gave no usable answer, as opposed to refusing or being misconfigured.
    #[doc(hidden)]
    pub fn is_outage(&self) -> bool {
        self.is_outage
    }

    /// The cause, without the next step.
    #[doc(hidden)]
    pub fn reason(&self) -> &str {
        &self.cause
    }

    /// The next step, without the cause.
    #[doc(hidden)]
    pub fn next_step(&self) -> &str {
        &self.next_step
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cause = self.cause.trim_end_matches('.');
        write!(f, "{cause}; {}", self.next_step)
    }
}

impl std::error::Error for Error {}

/// The error for an answer that claims success but can't be used.
pub fn unusable(cause: impl Display) -> Error {
    let next_step = "check that the address is right and that no proxy answers in its place";
    Error::new(ErrorKind::Unavailable, cause, next_step)
}

/// Makes text from a file, a token or a server safe for a terminal: one line, no escape codes.
pub fn one_line(text: &str) -> String {
    let breaks = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}');
    let parts = text.split(breaks).map(str::trim).filter(|p| !p.is_empty());
    parts.collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_from_outside_stays_on_one_line() {
        let error = Error::invalid("bad\r\n::error::x\u{1b}[2J.", "fix it");
        assert_eq!(error.to_string(), "bad ::error::x [2J; fix it");
    }
}
