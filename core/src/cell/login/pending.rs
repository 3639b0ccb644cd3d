//! A login that has just been made. Its ID token is shown to the gate before the login is stored,
//! so that a person whom the gate refuses keeps their earlier login.

use std::fmt::{self, Display};

use crate::cache::Key;
use crate::cell::exchange::Subject;
use crate::{Context, Result, Secret, Token};

pub(super) struct PendingLogin {
    pub(super) id_token: Token,
    pub(super) issuer: String,
}

impl Subject for PendingLogin {
    fn key(&self) -> Key {
        Key::default().with("pending", self.id_token.secret().expose())
    }

    fn token(&self, _: &Context) -> Result<Secret> {
        Ok(self.id_token.secret().clone())
    }
}

impl Display for PendingLogin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "your login at {}", self.issuer)
    }
}
