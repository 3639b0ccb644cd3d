//! The parts of an interactive OAuth login that are the same for every provider: the authorization
//! code and device code flows, the token endpoint's reply, and the storage of a refresh token.

mod authorization;
mod client;
mod device;
mod issued;
mod keychain;
mod pkce;
mod redirect;
mod refresh_token;
mod wording;

pub use authorization::Authorization;
pub(crate) use authorization::ExpectedIssuer;
pub(crate) use client::Client;
pub use device::DeviceCode;
pub(crate) use issued::Issued;
pub(crate) use keychain::Entry;
pub use redirect::loopback_redirect;
pub(crate) use refresh_token::RefreshToken;
pub use refresh_token::Storage;
pub(crate) use wording::Wording;
