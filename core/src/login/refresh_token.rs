//! Stores a refresh token in the OS keychain, or in the login's own file if there is no keychain.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use super::keychain::{self, Entry};
use crate::{Context, Result, Secret};

/// Where a browser login's refresh token is kept.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Storage {
    /// The OS keychain.
    Keychain,
    /// A file that only its owner can read.
    File,
}

impl Display for Storage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Keychain => "the OS keychain",
            Self::File => "a private file",
        })
    }
}

/// The `refresh_token` field of a login's file: the token, or `null` if it is in the keychain.
#[derive(Clone, Default, Deserialize)]
pub(crate) struct RefreshToken(Option<Secret>);

impl RefreshToken {
    /// Puts `token` in the keychain if possible, and otherwise holds it for the file.
    pub(crate) fn keep(cx: &Context, entry: &Entry<'_>, token: &Secret) -> Self {
        Self(keychain::set(cx, entry, token).err().map(|error| {
            cx.debug(format_args!(
                "keeping the login in a file: {}",
                error.reason()
            ));
            token.clone()
        }))
    }

    pub(crate) fn read(&self, cx: &Context, entry: &Entry<'_>) -> Result<Secret> {
        self.0.clone().map_or_else(|| keychain::get(cx, entry), Ok)
    }

    /// Replaces the token by the new one that the provider gave. The caller must then save the
    /// file.
    pub(crate) fn rotate(&mut self, cx: &Context, entry: &Entry<'_>, new: &Secret) {
        *self = match self.0 {
            Some(_) => Self(Some(new.clone())),
            None => Self::keep(cx, entry, new),
        };
    }

    /// Removes the keychain entry, if the token is there.
    pub(crate) fn forget(&self, cx: &Context, entry: &Entry<'_>) -> Result<()> {
        match self.0 {
            Some(_) => Ok(()),
            None => keychain::delete(cx, entry),
        }
    }

    pub(crate) fn storage(&self) -> Storage {
        match self.0 {
            Some(_) => Storage::File,
            None => Storage::Keychain,
        }
    }

    /// The value for the login's file.
    pub(crate) fn expose(&self) -> Option<&str> {
        self.0.as_ref().map(Secret::expose)
    }
}
