//! A login for a container registry.

use hallpass_core::Secret;
use hallpass_core::cache::Key;

pub(super) enum Login {
    /// A user's name and password.
    Password(String, Secret),
    /// An OAuth refresh token, which Docker calls an identity token.
    Identity(Secret),
    /// A token that the registry takes as it is.
    Token(Secret),
}

impl Login {
    /// Adds this login to a cache key.
    pub(super) fn identify(&self, key: Key) -> Key {
        match self {
            Self::Password(user, secret) => key.with("user", user).with("is", secret.expose()),
            Self::Identity(token) | Self::Token(token) => key.with("token", token.expose()),
        }
    }
}
