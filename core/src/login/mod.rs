//! What every login of a person shares, whoever the provider is: the browser's round trip, the
//! token endpoint's reply, and the keeping of a refresh token.

mod authorization;
mod issued;
mod keychain;
mod redirect;
mod refresh_token;

pub(crate) use authorization::{Authorization, Wording};
pub(crate) use issued::Issued;
pub(crate) use keychain::Entry;
pub(crate) use refresh_token::RefreshToken;
pub use refresh_token::Storage;
