//! OAuth scopes, as Google spells them.

use std::collections::BTreeSet;

use crate::plumbing::Reply;

const PREFIX: &str = "https://www.googleapis.com/auth/";
pub(crate) const CLOUD_PLATFORM: &str = "https://www.googleapis.com/auth/cloud-platform";
/// What a login is granted unless a test says otherwise.
pub(crate) const LOGIN: [&str; 4] = ["openid", "email", "profile", CLOUD_PLATFORM];

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Scopes(BTreeSet<String>);

impl Scopes {
    /// Keeps scope names unchanged, except `email` and `profile`, which become URLs.
    pub(crate) fn of<'a>(names: impl IntoIterator<Item = &'a str>) -> Self {
        let long = |name| match name {
            "email" | "profile" => format!("{PREFIX}userinfo.{name}"),
            _ => name.to_owned(),
        };
        Self(names.into_iter().map(long).collect())
    }

    /// Reads a space-separated `scope` field.
    pub(crate) fn parse(field: &str) -> Result<Self, Reply> {
        let scopes = Self::of(field.split(' '));
        if scopes.are_valid() {
            Ok(scopes)
        } else {
            Err(Reply::oauth_error(
                400,
                "invalid_scope",
                "Some requested scopes were invalid.",
            ))
        }
    }

    pub(crate) fn are_valid(&self) -> bool {
        let valid =
            |s: &String| s == "openid" || s.starts_with("https://") && !s.contains([',', ' ']);
        !self.0.is_empty() && self.0.iter().all(valid)
    }

    /// Whether one of `names`, given without the usual prefix, is here.
    pub(crate) fn has_any(&self, names: &[&str]) -> bool {
        self.0
            .iter()
            .any(|scope| names.contains(&scope.strip_prefix(PREFIX).unwrap_or(scope)))
    }

    pub(crate) fn within(&self, grant: &Self) -> bool {
        self.0.is_subset(&grant.0)
    }

    pub(crate) fn shared_with(&self, other: &Self) -> Self {
        Self(&self.0 & &other.0)
    }

    pub(crate) fn to_vec(&self) -> Vec<String> {
        self.0.iter().cloned().collect()
    }

    pub(crate) fn joined(&self) -> String {
        self.to_vec().join(" ")
    }
}
