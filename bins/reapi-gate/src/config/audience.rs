//! Which values of a token's `aud` claim each table of the config accepts.
//!
//! A table with its own `audience` accepts only that. Any other table accepts the gate's `audience`
//! and the gate's URL, which is `exchange.issuer`. The URL is the better one to ask for: most gates
//! share the default `audience`, so a token made for one of them would open the others too.

use std::fmt;

use super::values::http_url;

/// The audiences that one table accepts.
#[derive(Clone, Debug)]
pub(crate) struct Audience {
    name: String,
    gate_url: Option<String>,
}

impl Audience {
    pub(crate) fn only(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            gate_url: None,
        }
    }

    /// The table's `audience`, or else the gate's.
    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn accepts(&self, aud: &str) -> bool {
        aud == self.name || (self.gate_url.is_some() && normal_url(aud) == self.gate_url)
    }
}

impl fmt::Display for Audience {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.gate_url.as_ref().filter(|url| **url != self.name) {
            Some(url) => write!(f, "`{url}` or `{}`", self.name),
            None => write!(f, "`{}`", self.name),
        }
    }
}

/// The parts of the whole config that decide a table's [`Audience`].
pub(crate) struct Audiences<'a> {
    gate_audience: &'a str,
    gate_url: Option<String>,
    /// The issuers for which some table sets `audience` to the gate's URL. The operator uses that
    /// audience to tell this table's tokens from the issuer's other tokens, so the issuer's other
    /// tables must not accept it.
    issuers_naming_url: Vec<&'a str>,
}

impl<'a> Audiences<'a> {
    /// `tables` has a pair for each table that names an issuer: that issuer, and the table's
    /// `audience` key if it has one.
    pub(super) fn new(
        gate_audience: &'a str,
        gate_url: Option<&str>,
        tables: impl Iterator<Item = (&'a String, Option<&'a String>)>,
    ) -> Self {
        let gate_url = gate_url.and_then(normal_url);
        let naming_url =
            tables.filter(|(_, own)| own.is_some_and(|own| normal_url(own) == gate_url));
        Self {
            gate_audience,
            issuers_naming_url: naming_url.map(|(issuer, _)| issuer.as_str()).collect(),
            gate_url,
        }
    }

    /// The gate's URL, in the form in which clients should ask for it.
    pub(crate) fn gate_url(&self) -> Option<&str> {
        self.gate_url.as_deref()
    }

    /// What a table for `issuer` accepts, given its `own` audience if it has one.
    pub(crate) fn of(&self, issuer: &str, own: Option<&String>) -> Audience {
        match own {
            Some(own) => Audience::only(own),
            None if self.issuers_naming_url.contains(&issuer) => Audience::only(self.gate_audience),
            None => Audience {
                name: self.gate_audience.to_owned(),
                gate_url: self.gate_url.clone(),
            },
        }
    }
}

/// An HTTP URL with its host in lower case, no default port and no `/` at its end.
fn normal_url(text: &str) -> Option<String> {
    Some(http_url(text)?.as_str().trim_end_matches('/').to_owned())
}
