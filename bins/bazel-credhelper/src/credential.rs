//! From a route's source to a token.

use std::fmt::{self, Display};
use std::time::Duration;

use hallpass_core::google::Credentials;
use hallpass_core::internal::cell::CellSource;
use hallpass_core::{Context, Freshness, Result, Token};

use crate::routes::{Source, Target};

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
    None,
}

/// What goes into the headers.
pub(crate) struct Grant {
    pub(crate) token: Token,
    pub(crate) quota_project: Option<String>,
}

impl Credential {
    pub(crate) fn resolve(cx: &Context, source: &Source, target: &Target) -> Result<Self> {
        Ok(match source {
            Source::Cell(cell) => Self::Cell(CellSource::resolve(cx, cell)?),
            Source::Google(options) => Self::Google(Credentials::resolve(cx, options)?),
            Source::GoogleId { options, audience } => Self::GoogleId {
                credentials: Credentials::resolve(cx, options)?,
                audience: audience.clone().unwrap_or_else(|| target.origin()),
            },
            Source::None => Self::None,
        })
    }

    pub(crate) fn grant(&self, cx: &Context) -> Result<Option<Grant>> {
        let (token, quota_project) = match self {
            Self::Cell(source) => (source.token(cx)?, None),
            Self::Google(credentials) => (
                credentials.token_with(GOOGLE_FRESHNESS)?,
                credentials.quota_project(),
            ),
            Self::GoogleId {
                credentials,
                audience,
            } => (credentials.id_token(Some(audience))?, None),
            Self::None => return Ok(None),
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
            Self::None => f.write_str("none"),
        }
    }
}
