//! Finds the credential for a URI: chooses the route, and asks the route's source. If that finds
//! nothing, a download may fall back to what Bazel would send without the helper.

use std::fmt::{self, Display};
use std::time::Duration;

use hallpass_core::cache::ExpiringSecret;
use hallpass_core::cell::{Cell, CellSource, MARGIN};
use hallpass_core::google::{Credentials, optional_credentials};
use hallpass_core::{Context, Error, ErrorKind, Freshness, Result, Token};

use crate::certificates;
use crate::decision::{NoCredentialReason, Owner, Permit, Request};
use crate::download::oci::{self, Pull};
use crate::download::{azure, github, header, netrc, s3};
use crate::headers::{Headers, Origin};
use crate::routes::{CellRoute, Pattern, Route, Routes, Source};
use crate::target::Target;

/// Names the project that pays for a call to Google.
pub(crate) const QUOTA_HEADER: &str = "x-goog-user-project";
/// Bazel is told to stop using a token a minute before it expires, so a token must have at least
/// two minutes left to be useful.
const GOOGLE_FRESHNESS: Freshness = Freshness::ValidFor(Duration::from_secs(120));

/// The credential that was chosen for a URI. `Display` describes it for the user.
pub(crate) enum Credential {
    /// A source of tokens for a cell. No token has been requested yet, so that `explain-uri` can
    /// name the source even when that request fails.
    Cell {
        permit: Permit,
        source: Box<CellSource>,
        cell: Cell,
    },
    /// A Google access token's headers, and the identity that they are for.
    Google(Headers, Box<Credentials>),
    /// The headers from any other source.
    Headers(Headers),
    /// No headers are sent. It holds the reason, except when the route's source is `none`.
    None(Option<String>),
}

/// The route for `target`, and the credential from that route.
pub(crate) fn find<'a>(
    cx: &Context,
    routes: &'a Routes,
    target: &Target,
) -> Result<(&'a Route, Result<Credential>)> {
    // The reason why the built-in route for a cell's gRPC services was skipped. Once this is set,
    // only a route from `.hallpass.toml` may be used.
    let mut no_cell = None;
    for route in routes.matching(target) {
        let request = Request {
            cx,
            routes,
            route,
            target,
        };
        if matches!(route.pattern, Pattern::CellService) {
            let settings = cell_of_unrouted_host(&request)?;
            let permit = match request.permit(&Owner::Cell) {
                Err(error) if is_absent(&error) => {
                    no_cell = Some(error);
                    continue;
                }
                permit => permit?,
            };
            match cell(cx, permit, &settings) {
                // No token exchange is configured and no token was found, so this host is taken to
                // be some other cache and not a cell.
                Err(error) if is_absent(&error) && settings.cell.gate(cx)?.is_none() => {
                    no_cell = Some(error);
                }
                found => return Ok((route, found)),
            }
        } else if no_cell.is_none() || route.is_user_defined {
            return Ok((route, from_route(&request)));
        }
    }
    Err(no_cell.unwrap_or_else(|| routes.no_route(target)))
}

fn is_absent(error: &Error) -> bool {
    error.kind() == ErrorKind::NotAuthenticated
}

/// The cell settings to use for a host that no route names. If the environment names a token
/// exchange, that is used. Otherwise the settings come from the `cell` routes in `.hallpass.toml`,
/// provided that they all have the same exchange.
fn cell_of_unrouted_host(request: &Request) -> Result<CellRoute> {
    let written = || {
        request
            .routes
            .cells()
            .filter(|(route, _)| route.is_user_defined)
    };
    let Some((_, first)) = written().next() else {
        return Ok(CellRoute::default());
    };
    let is_unambiguous = written().all(|(route, other)| {
        // If a route names this host with another port or path, the user left this URI out on
        // purpose.
        let names_host = (route.pattern.host()).is_some_and(|host| host.has_name(request.target));
        other.cell.exchange_url == first.cell.exchange_url && !names_host
    });
    match is_unambiguous && Cell::default().gate(request.cx)?.is_none() {
        true => Ok(first.clone()),
        false => Ok(CellRoute::default()),
    }
}

fn cell(cx: &Context, permit: Permit, settings: &CellRoute) -> Result<Credential> {
    let source = match settings.anonymous {
        true => CellSource::find(cx, &settings.cell)?,
        false => Some(CellSource::resolve(cx, &settings.cell)?),
    };
    Ok(match source {
        Some(source) => Credential::Cell {
            permit,
            source: Box::new(source),
            cell: settings.cell.clone(),
        },
        None => Credential::none("there is no identity, and the route allows anonymous calls"),
    })
}

/// The credential from the request's route. If the route is a built-in or `host = "*"` one for
/// downloads, the credential is optional. The request can then go as it would without the helper:
/// with the host's `.netrc` entry, or with no headers.
fn from_route(request: &Request) -> Result<Credential> {
    let source = &request.route.source;
    let is_optional = request.route.is_fallback() && !matches!(source, Source::Cell(_));
    if let Some(obstacle) = request
        .obstacle()
        .filter(|_| !matches!(source, Source::None))
    {
        let error = request.error_for(&obstacle);
        return match obstacle {
            NoCredentialReason::PlainHttp if !is_optional => Err(error),
            _ => Ok(Credential::none(error.reason())),
        };
    }
    match from_source(request) {
        Err(error) if is_optional => match netrc::headers(request, false) {
            Ok(headers) if !matches!(source, Source::Netrc { .. }) => {
                Ok(Credential::Headers(headers))
            }
            _ if !is_absent(&error) => Err(error),
            Err(broken_entry) if !is_absent(&broken_entry) => Err(broken_entry),
            _ => Ok(Credential::none(error)),
        },
        found => found,
    }
}

fn from_source(request: &Request) -> Result<Credential> {
    let cx = request.cx;
    let headers = match &request.route.source {
        Source::None => return Ok(Credential::None(None)),
        Source::Cell(settings) => return cell(cx, request.permit(&Owner::Cell)?, settings),
        Source::Google {
            options,
            quota_project,
        } => {
            let permit = request.permit(&Owner::Google)?;
            let credentials = match request.route.is_fallback() {
                true => optional_credentials(cx, options)?,
                false => Credentials::resolve(cx, options)?,
            };
            let token = credentials.token_or_live(GOOGLE_FRESHNESS)?;
            let origin = Origin::new("google", format!("the {} flow", credentials.flow()));
            let mut headers = Headers::bearer(&permit, &with_expiry(cx, &token), origin)?;
            let project = quota_project.as_deref().or(credentials.quota_project());
            if let Some(project) = project.filter(|project| !project.is_empty()) {
                headers = headers.and(QUOTA_HEADER, project);
            }
            return Ok(Credential::Google(headers, Box::new(credentials)));
        }
        Source::GoogleId { options, audience } => {
            let permit = request.permit(&Owner::Route)?;
            let credentials = Credentials::resolve(cx, options)?;
            let audience = audience.clone().unwrap_or_else(|| request.target.origin());
            let token = credentials.id_token(Some(&audience))?;
            let place = format!("the {} flow, for {audience}", credentials.flow());
            let origin = Origin::new("google-id-token", place);
            Headers::bearer(&permit, &with_expiry(cx, &token), origin)?
        }
        Source::Github => github::headers(request)?,
        Source::S3(settings) => s3::headers(request, settings)?,
        Source::Azure => azure::headers(request)?,
        Source::Oci { anonymous } => match oci::with_any_login(request, *anonymous)? {
            Pull::Headers(headers) => headers,
            Pull::NeedsNone(reason) if request.route.is_fallback() => {
                return Err(Error::absent(reason, "it needs no registry token"));
            }
            Pull::NeedsNone(reason) => return Ok(Credential::none(reason)),
        },
        Source::Netrc { bearer: true } => netrc::headers(request, true)?,
        Source::Netrc { bearer: false } => match oci::with_netrc(request) {
            Ok(Pull::Headers(headers)) => headers,
            _ => netrc::headers(request, false)?,
        },
        Source::Header(settings) => header::headers(request, settings)?,
    };
    Ok(Credential::Headers(headers))
}

fn with_expiry(cx: &Context, token: &Token) -> ExpiringSecret {
    ExpiringSecret {
        text: token.secret().clone(),
        // A token of unknown lifetime is reported as expiring now. Otherwise Bazel would cache it
        // for its default of half an hour.
        until: token.expires_at().unwrap_or_else(|| cx.now()),
    }
}

impl Credential {
    fn none(reason: impl Display) -> Self {
        Self::None(Some(reason.to_string()))
    }

    pub(crate) fn into_headers(
        self,
        cx: &Context,
        routes: &Routes,
        target: &Target,
    ) -> Result<Option<Headers>> {
        match self {
            Self::Cell { permit, source, .. } => {
                let cx = &certificates::for_cells(cx, routes, Some(target));
                let mut token = with_expiry(cx, &source.token(cx)?);
                // Bazel must ask again by the time that the token's signing key is due to be
                // checked. Otherwise it could go on sending a token that the gate has begun to
                // refuse.
                let recheck = source.next_recheck(cx);
                if let Some(end) = recheck.and_then(|at| at.checked_add(MARGIN).ok()) {
                    token.until = token.until.min(end);
                }
                Headers::bearer(&permit, &token, Origin::new("cell", source)).map(Some)
            }
            Self::Google(headers, _) | Self::Headers(headers) => Ok(Some(headers)),
            Self::None(_) => Ok(None),
        }
    }
}

impl Display for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cell { source, .. } => write!(f, "cell, from {source}"),
            Self::Google(headers, _) | Self::Headers(headers) => headers.fmt(f),
            Self::None(Some(reason)) => write!(f, "none: {reason}"),
            Self::None(None) => f.write_str("none"),
        }
    }
}
