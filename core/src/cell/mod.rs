//! Gets a token for a cell, which is a remote cache with `reapi-gate` in front of it.
//!
//! The token is either supplied (in a file, in a variable, or projected into a pod by Kubernetes),
//! or obtained from the gate's token exchange in return for a CI job's or a developer's OIDC token.

mod developer;
mod exchange;
mod gate;
mod github;
mod job_token;
mod login;
mod tenant;

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};
use std::time::Duration;

use developer::Developer;
use exchange::Exchange;
pub use gate::{DEFAULT_HOST, Gate, Rights, Verdict};
use github::Job;
use jiff::Timestamp;
use job_token::JobToken;
pub use login::{Ended, LoggedIn, Login, log_out};
pub use tenant::full_tenant_name;
use url::Url;

use crate::internal::text;
use crate::jwt::{self, Unverified};
use crate::platform::Platform;
use crate::{Context, Error, ErrorKind, Freshness, Result, Secret, Token, cache, vars};

/// A token with less time left than this is treated as expired.
pub const MARGIN: Duration = Duration::from_secs(60);
const PROJECTED_TOKEN: &str = "/var/run/secrets/tokens/gf-reapi-cell-token";

/// Which cell to get a token for. A field that is `None` is read from the environment.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Cell {
    /// The token exchange, or the cell's base URL.
    pub exchange_url: Option<Url>,
    /// The tenant, for a caller that has several.
    pub tenant: Option<String>,
    /// The audience to ask GitHub for. Without one, it is the gate's URL if the gate accepts that,
    /// and otherwise [`DEFAULT_HOST`].
    pub audience: Option<String>,
}

impl Cell {
    /// The gate whose exchange is configured, if one is.
    pub fn gate(&self, cx: &Context) -> Result<Option<Gate>> {
        let configured = match &self.exchange_url {
            Some(url) => Some(url.clone()),
            None => cx.url(vars::EXCHANGE_URL)?,
        };
        Ok(configured.map(Gate::at))
    }

    /// The exchange's full URL, if one is configured.
    pub fn exchange_url(&self, cx: &Context) -> Result<Option<Url>> {
        Ok(self.gate(cx)?.map(|gate| gate.exchange_url().clone()))
    }

    fn exchange(&self, cx: &Context, gate: Gate, subject: Box<dyn exchange::Subject>) -> Exchange {
        Exchange {
            gate,
            tenant: self.tenant.clone().or_else(|| cx.var(vars::TENANT)),
            subject,
        }
    }

    fn job(&self, cx: &Context) -> Result<Option<Job>> {
        let audience = self.audience.clone().or_else(|| cx.var(vars::AUDIENCE));
        Job::find(cx, audience)
    }
}

/// Where a cell token comes from. It displays as a description for the user.
pub struct CellSource(Kind);

enum Kind {
    File(PathBuf),
    Given(Secret),
    Projected,
    Exchange(Exchange),
}

impl CellSource {
    /// Like [`find`](Self::find), but having no identity is an error that says how to get one.
    pub fn resolve(cx: &Context, cell: &Cell) -> Result<Self> {
        match Self::find(cx, cell)? {
            Some(source) => Ok(source),
            None => Err(no_identity(cx, cell.gate(cx)?.as_ref())),
        }
    }

    /// The first source that is set or present, or `None` if the caller has no identity at all. If
    /// that source then fails, no other is tried.
    pub fn find(cx: &Context, cell: &Cell) -> Result<Option<Self>> {
        if let Some(path) = cx.credential_path(vars::CELL_TOKEN_FILE)? {
            return Ok(Some(Self(Kind::File(path))));
        }
        if let Some(token) = cx.var(vars::CELL_TOKEN) {
            return Ok(Some(Self(Kind::Given(Secret::new(token)))));
        }
        let gate = cell.gate(cx)?;
        let exchanged =
            |gate, subject| Ok(Some(Self(Kind::Exchange(cell.exchange(cx, gate, subject)))));
        if let Some(gate) = &gate
            && let Some(job) = cell.job(cx)?
        {
            return exchanged(gate.clone(), Box::new(job));
        }
        if let Some(token) = JobToken::find(cx)? {
            let gate = gate.ok_or_else(|| {
                let cause = format!("there is no exchange to take {token} to");
                Error::invalid(cause, format!("set {}", vars::EXCHANGE_URL))
            })?;
            return exchanged(gate, Box::new(token));
        }
        // A dangling symlink counts as present, so it gives an error and not another identity.
        // On Windows any user may create that path, and so plant a token for another user.
        if cx.platform() != Platform::Windows
            && Path::new(PROJECTED_TOKEN).symlink_metadata().is_ok()
        {
            return Ok(Some(Self(Kind::Projected)));
        }
        let Some(gate) = gate else {
            return Ok(None);
        };
        match Developer::find(cx, &gate)? {
            Some(developer) => exchanged(gate, Box::new(developer)),
            None => Ok(None),
        }
    }

    /// The exchange of the GitHub job's OIDC token. No other source is considered.
    pub fn github(cx: &Context, cell: &Cell) -> Result<Self> {
        let job = cell.job(cx)?.ok_or_else(github::no_oidc_token)?;
        let gate = cell.gate(cx)?.ok_or_else(|| {
            let next_step = format!("pass --url or set {}", vars::EXCHANGE_URL);
            Error::invalid("no exchange URL", next_step)
        })?;
        Ok(Self(Kind::Exchange(cell.exchange(cx, gate, Box::new(job)))))
    }

    /// A JWT for the cell. Files are read anew each time.
    pub fn token(&self, cx: &Context) -> Result<Token> {
        self.token_with(cx, Freshness::ValidFor(MARGIN))
    }

    /// Like [`token`](Self::token), but `freshness` says whether a cached token is good enough.
    pub fn token_with(&self, cx: &Context, freshness: Freshness) -> Result<Token> {
        let from_file = |path: &Path| {
            let text = text::read(path)?;
            given(cx, Secret::new(text.trim()), path.display())
        };
        match &self.0 {
            Kind::File(path) => from_file(path).map_err(|e| e.during(vars::CELL_TOKEN_FILE)),
            Kind::Given(token) => given(cx, token.clone(), vars::CELL_TOKEN),
            Kind::Projected => from_file(Path::new(PROJECTED_TOKEN)),
            Kind::Exchange(exchange) => cache::obtain_unrevoked(cx, exchange, freshness),
        }
    }

    /// When the caller should ask for the token again, so that it notices if the gate has withdrawn
    /// the key that signed it.
    pub fn next_recheck(&self, cx: &Context) -> Option<Timestamp> {
        match &self.0 {
            Kind::Exchange(exchange) => cache::next_recheck(cx, exchange),
            _ => None,
        }
    }
}

impl Display for CellSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::File(path) => write!(f, "{} ({})", vars::CELL_TOKEN_FILE, path.display()),
            Kind::Given(_) => f.write_str(vars::CELL_TOKEN),
            Kind::Projected => write!(f, "the projected token ({PROJECTED_TOKEN})"),
            Kind::Exchange(exchange) => exchange.fmt(f),
        }
    }
}

/// The error for a caller with no identity. It may ask the gate, to give the right advice.
fn no_identity(cx: &Context, gate: Option<&Gate>) -> Error {
    let Some(gate) = gate else {
        return Error::new(
            ErrorKind::NotAuthenticated,
            "no cell token and no exchange to get one from",
            format!("set {} or {}", vars::EXCHANGE_URL, vars::CELL_TOKEN_FILE),
        );
    };
    job_token::missing(cx, gate).unwrap_or_else(|| {
        Error::new(
            ErrorKind::NotAuthenticated,
            "not authenticated: there is no login to exchange for a cell token",
            (gate.login_advice(cx).as_deref()).unwrap_or("run `gcp-auth login`"),
        )
    })
}

/// Checks that a supplied token is a JWT with enough time left. It can't be renewed here.
fn given(cx: &Context, secret: Secret, origin: impl Display) -> Result<Token> {
    let token = jwt::token(secret, &origin)?;
    let problem = match token.time_left(cx.now()) {
        Some(left) if left > MARGIN => return Ok(token),
        Some(Duration::ZERO) => "has expired",
        _ => "expires within 60 s",
    };
    let cause = format!("the token in {origin} {problem}");
    Err(Error::new(
        ErrorKind::Expired,
        cause,
        "replace it with a new one",
    ))
}

/// The claims of a cell token. A token projected by Kubernetes has no tenant or scopes.
#[derive(Debug)]
pub struct CellClaims {
    /// Who it is for.
    pub subject: Option<String>,
    /// Its tenant.
    pub tenant: Option<String>,
    /// What it may do.
    pub scopes: Vec<String>,
}

impl CellClaims {
    /// Reads the claims, unverified.
    pub fn of(token: &Token) -> Result<Self> {
        let claims = Unverified::read(token.secret(), "the cell's reply")?;
        Ok(Self {
            subject: claims.text("sub"),
            tenant: claims.text("tenant"),
            scopes: claims.list("scopes"),
        })
    }
}
