//! What every login of a person shares, whoever the provider is: the browser's round trip, the
//! device code, the token endpoint's reply, and the keeping of a refresh token.

mod authorization;
mod device;
mod issued;
mod keychain;
mod redirect;
mod refresh_token;

pub use authorization::Authorization;
pub(crate) use authorization::Sender;
pub use device::DeviceCode;
pub(crate) use issued::Issued;
pub(crate) use keychain::Entry;
pub use redirect::loopback_redirect;
pub(crate) use refresh_token::RefreshToken;
pub use refresh_token::Storage;

use crate::{Error, ErrorKind};

/// The names that a login's errors use.
pub(crate) struct Wording<'a> {
    pub(crate) provider: &'a str,
    /// The command that starts this login.
    pub(crate) login: &'a str,
}

impl Wording<'_> {
    pub(crate) fn refused(&self, why: impl std::fmt::Display) -> Error {
        Error::new(
            ErrorKind::Refused,
            format!("{} refused the login: {why}", self.provider),
            "check the OAuth client and the scopes",
        )
    }
}
