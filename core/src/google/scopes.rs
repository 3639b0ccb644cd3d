//! Sets of OAuth scopes, normalized so that equal sets compare and hash alike.

use std::collections::BTreeSet;
use std::fmt::Display;

use crate::{Error, ErrorKind};

const PREFIX: &str = "https://www.googleapis.com/auth/";
pub(super) const CLOUD_PLATFORM: &str = "https://www.googleapis.com/auth/cloud-platform";

/// A sorted set of scopes. Empty means the identity's default: everything that a user granted at
/// login, or else cloud-platform.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Scopes(BTreeSet<String>);

impl Scopes {
    /// Each item may be a list that is separated by spaces or commas. Short names such as
    /// `cloud-platform` are expanded.
    pub(super) fn new(lists: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let mut scopes = BTreeSet::new();
        for list in lists {
            let names = list
                .as_ref()
                .split([' ', ','])
                .map(str::trim)
                .filter(|n| !n.is_empty());
            scopes.extend(names.map(|name| {
                // Google reports these two by their long names, whichever was asked for.
                match name.strip_prefix(PREFIX).unwrap_or(name) {
                    "email" | "userinfo.email" => "email".to_owned(),
                    "profile" | "userinfo.profile" => "profile".to_owned(),
                    _ if name == "openid" || name.contains("://") => name.to_owned(),
                    short => format!("{PREFIX}{short}"),
                }
            }));
        }
        Self(scopes)
    }

    pub(super) fn cloud_platform() -> Self {
        Self::new([CLOUD_PLATFORM])
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn or_cloud_platform(&self) -> Self {
        if self.is_empty() {
            Self::cloud_platform()
        } else {
            self.clone()
        }
    }

    pub(super) fn has_cloud_platform(&self) -> bool {
        self.0.contains(CLOUD_PLATFORM)
    }

    /// Whether these scopes exclude some Cloud API. If not, no token can be broader, and there is
    /// no need to ask Google for a token's scopes.
    pub(super) fn are_narrow(&self) -> bool {
        !self.is_empty() && !self.has_cloud_platform()
    }

    /// The scopes to use for calling a Cloud API. If these scopes allow the call, they are used,
    /// which saves minting another token. Otherwise it is cloud-platform.
    pub(super) fn for_cloud_apis(&self) -> Self {
        if self.has_cloud_platform() {
            self.clone()
        } else {
            Self::cloud_platform()
        }
    }

    pub(super) fn to_vec(&self) -> Vec<String> {
        self.0.iter().cloned().collect()
    }

    /// The long names, which service accounts need.
    pub(super) fn to_urls(&self) -> Vec<String> {
        let long = |name: &String| match name.as_str() {
            "email" | "profile" => format!("{PREFIX}userinfo.{name}"),
            _ => name.clone(),
        };
        self.0.iter().map(long).collect()
    }

    /// Separated by spaces, as OAuth wants them.
    pub(super) fn joined(&self) -> String {
        self.to_urls().join(" ")
    }

    /// Fails when `granted` lacks any of these. `login` is the command that can grant more.
    pub(super) fn check_within(&self, granted: &Self, login: &str) -> Result<(), Error> {
        let missing = Self(self.0.difference(&granted.0).cloned().collect());
        if missing.is_empty() {
            Ok(())
        } else {
            Err(missing.not_granted(login))
        }
    }

    /// Fails if a token with the scopes `granted` can do more than these allow. `what` names the
    /// token in the error. Scopes that only identify the user are tolerated, since gcloud always
    /// adds them.
    pub(super) fn check_no_broader(&self, granted: &Self, what: &str) -> Result<(), Error> {
        let extra = granted.0.difference(&self.0).map(String::as_str);
        let extra: Vec<_> = extra
            .filter(|name| !["openid", "email", "profile"].contains(name))
            .collect();
        if self.is_empty() || extra.is_empty() {
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::Refused,
            format!(
                "broader than asked: {what} also has {}, and can't be narrowed",
                extra.join(", ")
            ),
            "ask for those scopes too, or impersonate a service account",
        ))
    }

    /// The error for Google's `invalid_scope`, which doesn't say which scope was refused or
    /// misspelt.
    pub(super) fn refused(&self, reason: impl Display, login: &str) -> Error {
        Error::new(
            ErrorKind::ScopeNotGranted,
            format!(
                "scope not granted: Google refused {}: {reason}",
                self.to_vec().join(", ")
            ),
            format!(
                "check the spelling, run `{login}` and ask for that scope, or impersonate a service account"
            ),
        )
    }

    pub(super) fn not_granted(&self, login: &str) -> Error {
        Error::new(
            ErrorKind::ScopeNotGranted,
            format!(
                "scope not granted: the login doesn't cover {}",
                self.to_vec().join(", ")
            ),
            format!("run `{login}` and ask for that scope, or impersonate a service account"),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spelling_and_order_make_no_difference() {
        let short = Scopes::new(["email,cloud-platform", "openid"]);
        let long = format!("openid {PREFIX}userinfo.email {CLOUD_PLATFORM} {CLOUD_PLATFORM}");
        assert_eq!(short, Scopes::new([long]));
        assert_eq!(short.to_vec(), ["email", CLOUD_PLATFORM, "openid"]);
    }
}
