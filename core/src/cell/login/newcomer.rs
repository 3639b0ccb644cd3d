//! A login that has yet to be stored, as an identity to show to the gate.

use std::fmt::{self, Display};

use crate::cache::Key;
use crate::cell::exchange::Subject;
use crate::{Context, Result, Secret, Token};

pub(super) struct Newcomer {
    pub(super) id_token: Token,
    pub(super) issuer: String,
}

impl Subject for Newcomer {
    fn key(&self) -> Key {
        Key::default().with("newcomer", self.id_token.secret().expose())
    }

    fn token(&self, _: &Context) -> Result<Secret> {
        Ok(self.id_token.secret().clone())
    }
}

impl Display for Newcomer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "your login at {}", self.issuer)
    }
}
