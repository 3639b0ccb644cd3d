//! From a route's source to a request's headers.

use std::fmt::{self, Display};
use std::time::Duration;

use hallpass_core::cell::{CellSource, MARGIN};
use hallpass_core::google::{Credentials, optional_credentials};
use hallpass_core::{Context, Error, ErrorKind, Freshness, Result, Secret, Token};
use jiff::Timestamp;

use crate::download::{Answer, Download, Headers, Wanted};
use crate::routes::{Route, Routes, Source, Target};

/// Bazel drops a token a minute early, so one with less than two isn't worth handing over.
const GOOGLE_FRESHNESS: Freshness = Freshness::ValidFor(Duration::from_secs(120));

/// A source that has found its identity. It displays as words for a person.
pub(crate) enum Credential {
    Cell(CellSource),
    Google(Credentials),
    GoogleId {
        credentials: Credentials,
        audience: String,
    },
    /// The source's name, and what it gave.
    Download(String, Headers),
    /// With the reason, unless the route simply says so.
    None(Option<String>),
}

/// A bearer token, with what goes beside it.
pub(crate) struct Grant {
    pub(crate) token: Token,
    pub(crate) quota_project: Option<String>,
}

impl Credential {
    pub(crate) fn resolve(
        cx: &Context,
        routes: &Routes,
        route: &Route,
        target: &Target,
    ) -> Result<Self> {
        let wanted = target.wanted_in(routes.root());
        let found = match &route.source {
            Source::Cell(cell) => return CellSource::resolve(cx, cell).map(Self::Cell),
            Source::Google(options) if route.is_a_guess() => {
                optional_credentials(cx, options).map(Self::Google)
            }
            Source::Google(options) => Credentials::resolve(cx, options).map(Self::Google),
            Source::GoogleId { options, audience } => Ok(Self::GoogleId {
                credentials: Credentials::resolve(cx, options)?,
                audience: audience.clone().unwrap_or_else(|| target.origin()),
            }),
            Source::Download(source) => Self::download(cx, source, &wanted),
            Source::None => Ok(Self::None(None)),
        };
        let is_absent = |error: &Error| error.kind() == ErrorKind::NotAuthenticated;
        match found {
            // Then the request goes as it would have without a helper.
            Err(lack) if route.is_a_guess() && is_absent(&lack) => {
                match Self::download(cx, &Download::Netrc, &wanted) {
                    Err(error) if is_absent(&error) => Ok(Self::None(Some(lack.to_string()))),
                    other => other,
                }
            }
            other => other,
        }
    }

    fn download(cx: &Context, source: &Download, wanted: &Wanted) -> Result<Self> {
        Ok(match source.answer(cx, wanted)? {
            Answer::Headers(headers) => Self::Download(source.to_string(), headers),
            Answer::Nothing(reason) => Self::None(Some(reason)),
        })
    }

    pub(crate) fn into_headers(self, cx: &Context) -> Result<Option<Headers>> {
        if let Self::Download(_, headers) = self {
            return Ok(Some(headers));
        }
        Ok(self.grant(cx)?.map(|grant| {
            let bearer = Secret::new(format!("Bearer {}", grant.token.secret().expose()));
            let mut values = vec![("Authorization".to_owned(), bearer)];
            let project = grant.quota_project.map(Secret::new);
            values.extend(project.map(|project| ("x-goog-user-project".to_owned(), project)));
            // Bazel must not keep a token of unknown life for its usual half hour.
            let expiry = grant.token.expires_at().unwrap_or_else(|| cx.now());
            Headers {
                values,
                expires_at: self.trusted_until(cx).map_or(expiry, |end| end.min(expiry)),
                origin: String::new(),
            }
        }))
    }

    /// The end that brings Bazel back when a cell token's key is next looked for. Its server would
    /// otherwise go on sending a token that the gate refuses.
    fn trusted_until(&self, cx: &Context) -> Option<Timestamp> {
        match self {
            Self::Cell(source) => source.next_recheck(cx)?.checked_add(MARGIN).ok(),
            _ => None,
        }
    }

    pub(crate) fn grant(&self, cx: &Context) -> Result<Option<Grant>> {
        let (token, quota_project) = match self {
            Self::Cell(source) => (source.token(cx)?, None),
            Self::Google(credentials) => (
                credentials.token_or_live(GOOGLE_FRESHNESS)?,
                credentials.quota_project(),
            ),
            Self::GoogleId {
                credentials,
                audience,
            } => (credentials.id_token(Some(audience))?, None),
            Self::Download(..) | Self::None(_) => return Ok(None),
        };
        Ok(Some(Grant {
            token,
            quota_project: quota_project.map(str::to_owned),
        }))
    }
}

impl Display for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cell(source) => write!(f, "cell, from {source}"),
            Self::Google(credentials) => write!(f, "google, from the {} flow", credentials.flow()),
            Self::GoogleId {
                credentials,
                audience,
            } => {
                write!(
                    f,
                    "google-id-token for {audience}, from the {} flow",
                    credentials.flow()
                )
            }
            Self::Download(source, headers) => write!(f, "{source}, from {}", headers.origin),
            Self::None(Some(reason)) => write!(f, "none: {reason}"),
            Self::None(None) => f.write_str("none"),
        }
    }
}
