//! A tenant's name.

use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, de};

/// A name that matches `^(spoke-[a-z][a-z0-9-]{1,62}|default|system)$`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Tenant(Arc<str>);

impl Tenant {
    pub(crate) const FORM: &str =
        "`default`, `system`, or `spoke-` and 2 to 63 of a-z, 0-9 and `-` that start with a letter";

    pub(crate) const CONFIG_FORM: &str =
        "2 to 63 of a-z, 0-9 and `-` that start with a letter, with or without `spoke-` in front";

    pub(crate) fn parse(name: &str) -> Option<Self> {
        let valid = match name.strip_prefix("spoke-").map(str::as_bytes) {
            Some([b'a'..=b'z', rest @ ..]) => {
                let allowed = |b: &u8| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'-');
                (1..=62).contains(&rest.len()) && rest.iter().all(allowed)
            }
            _ => matches!(name, "default" | "system"),
        };
        valid.then(|| Self(name.into()))
    }

    /// A full name, or a bare slug that stands for `spoke-SLUG`.
    pub(crate) fn parse_or_slug(name: &str) -> Option<Self> {
        Self::parse(name).or_else(|| Self::parse(&format!("spoke-{name}")))
    }

    /// A name as people write it in the config, where `web` means `spoke-web`. A malformed full
    /// name such as `spoke-1` is an error, and not short for `spoke-spoke-1`.
    pub(crate) fn from_config(name: &str) -> Option<Self> {
        match name.starts_with("spoke-") {
            true => Self::parse(name),
            false => Self::parse_or_slug(name),
        }
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    /// The name without `spoke-`, such as `web`. It is `None` if that would be another tenant's
    /// name, as with `spoke-default`.
    pub(crate) fn short_name(&self) -> Option<&str> {
        let short = self.0.strip_prefix("spoke-")?;
        (!short.starts_with("spoke-") && !matches!(short, "default" | "system")).then_some(short)
    }

    pub(crate) fn is_system(&self) -> bool {
        self.as_str() == "system"
    }
}

impl Borrow<str> for Tenant {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Tenant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for Tenant {
    fn deserialize<D: Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
        Self::from_config(String::deserialize(reader)?.trim())
            .ok_or_else(|| de::Error::custom(format!("expected a tenant: {}", Self::CONFIG_FORM)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_follow_the_pattern_to_its_edges() {
        let longest = format!("spoke-{}", "a".repeat(63));
        for name in [
            "default", "system", "spoke-ab", "spoke-a-", "spoke-a1", &longest,
        ] {
            assert!(Tenant::parse(name).is_some(), "{name}");
        }
        let too_long = format!("{longest}a");
        for name in [
            "",
            "web",
            "spoke-",
            "spoke-a",
            "spoke-1a",
            "spoke-Web",
            "spoke-ab\n",
            "spoke-a/b",
            "spoke-wéb",
            "Default",
            &too_long,
        ] {
            assert!(Tenant::parse(name).is_none(), "{name}");
        }
    }
}
