//! The parts of a login's error messages that differ from one kind of login to another.

use std::fmt::Display;

use crate::{Error, ErrorKind};

/// The names and the advice that a login's errors use.
pub(crate) struct Wording<'a> {
    pub(crate) provider: &'a str,
    /// The command that starts this login.
    pub(crate) login: &'a str,
    /// Gives the next step for a refusal, from the provider's error code and description.
    pub(crate) advice: fn(&str) -> &'static str,
}

impl Wording<'_> {
    pub(crate) fn refused(&self, why: impl Display) -> Error {
        let why = why.to_string();
        let cause = format!("{} refused the login: {why}", self.provider);
        Error::new(ErrorKind::Refused, cause, (self.advice)(&why))
    }
}
