//! The names of service accounts, and the chain of accounts that a caller asks to impersonate.

use std::fmt::{self, Display};
use std::str::FromStr;
use std::time::Duration;

use crate::Error;

const RESOURCE_PREFIX: &str = "projects/-/serviceAccounts/";

/// The default lifetime of an impersonated token.
pub(super) const HOUR: Duration = Duration::from_secs(3600);

/// A service account's email or numeric id. It is always safe to put in a URL's path.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ServiceAccount(String);

impl ServiceAccount {
    pub(super) fn is(&self, email: &str) -> bool {
        self.0.eq_ignore_ascii_case(email)
    }

    pub(super) fn resource(&self) -> String {
        format!("{RESOURCE_PREFIX}{self}")
    }
}

impl FromStr for ServiceAccount {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let name = text.trim();
        let name = name.strip_prefix(RESOURCE_PREFIX).unwrap_or(name);
        let plain = |part: &str| {
            !part.is_empty()
                && part
                    .bytes()
                    .all(|b| b.is_ascii_alphanumeric() || b"-_.+".contains(&b))
        };
        let valid = match name.split_once('@') {
            Some((user, domain)) => plain(user) && plain(domain),
            None => plain(name) && name.bytes().all(|b| b.is_ascii_digit()),
        };
        if valid {
            return Ok(Self(name.to_owned()));
        }
        // A value that is far too long for an email may be a pasted key, so it isn't shown.
        let shown = if text.len() <= 100 {
            format!("`{text}`")
        } else {
            "the value".to_owned()
        };
        Err(Error::invalid(
            format!("{shown} is not a service account"),
            "use its email, as in NAME@PROJECT.iam.gserviceaccount.com",
        ))
    }
}

impl Display for ServiceAccount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The service account to impersonate, and any delegates on the way. It parses from, and displays
/// as, `DELEGATE,...,TARGET`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Impersonation {
    pub(super) delegates: Vec<ServiceAccount>,
    pub(super) target: ServiceAccount,
    pub(super) lifetime: Duration,
}

impl Impersonation {
    /// Acts as `target` directly, with tokens that last an hour.
    pub fn new(target: ServiceAccount) -> Self {
        Self {
            delegates: Vec::new(),
            target,
            lifetime: HOUR,
        }
    }

    /// Goes through `delegates`, in order, to reach the target.
    #[must_use]
    pub fn delegates(mut self, delegates: Vec<ServiceAccount>) -> Self {
        self.delegates = delegates;
        self
    }

    /// Asks for tokens that last this long. More than an hour needs an organization policy.
    #[must_use]
    pub fn lifetime(mut self, lifetime: Duration) -> Self {
        self.lifetime = lifetime;
        self
    }

    /// The rest of the chain for a caller that already is `account`. `None` if that is the target.
    pub(super) fn after(&self, account: &ServiceAccount) -> Option<Self> {
        let passed = self.delegates.iter().rposition(|step| step.is(&account.0));
        let rest = self.delegates[passed.map_or(0, |at| at + 1)..].to_vec();
        (!self.target.is(&account.0)).then(|| self.clone().delegates(rest))
    }

    /// The delegates, followed by the target.
    pub(super) fn chain(&self) -> Vec<String> {
        self.delegates
            .iter()
            .chain([&self.target])
            .map(ToString::to_string)
            .collect()
    }
}

impl FromStr for Impersonation {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let Some((delegates, target)) = text.rsplit_once(',') else {
            return text.parse().map(Self::new);
        };
        let delegates = delegates
            .split(',')
            .map(str::parse)
            .collect::<Result<_, _>>()?;
        Ok(Self::new(target.parse()?).delegates(delegates))
    }
}

impl Display for Impersonation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.chain().join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_of_a_chain_is_the_target() {
        let chain: Impersonation = "a@p.example, projects/-/serviceAccounts/12,c@p.example"
            .parse()
            .unwrap();
        assert_eq!(chain.target.to_string(), "c@p.example");
        assert_eq!(chain.to_string(), "a@p.example,12,c@p.example");
    }

    #[test]
    fn nothing_that_could_change_a_url_is_an_account() {
        for text in [
            "",
            "deploy",
            "a@b/../c",
            "a@b?x",
            "a@b#",
            "a@b:signJwt",
            "a@b@c",
            "a@b,",
        ] {
            assert!(text.parse::<Impersonation>().is_err(), "{text}");
        }
    }
}
