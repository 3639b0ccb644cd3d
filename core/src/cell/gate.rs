//! A gate's HTTP routes other than the exchange: discovery, its public keys, and a token's rights.

use std::fmt::{self, Display};
use std::time::Duration;

use serde::Deserialize;
use url::Url;

use crate::internal::http::{self, Reply, Request};
use crate::{Context, Error, ErrorKind, Result, Secret, Token, jwt};

/// The cell's host inside its cluster. It is also the audience that a gate accepts by default.
pub const DEFAULT_HOST: &str = "gf-reapi-cell.gf-rbe.svc";
const EXCHANGE_PATH: &str = "/v1/token/exchange";
/// The time limit of a request whose answer we can do without.
const OPTIONAL_REQUEST_TIME: Duration = Duration::from_secs(1);

/// A gate, identified by its exchange's URL. It displays as the shortest URL that names it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gate(Url);

/// An entry of the gate's `hallpass_logins`: a provider and an OAuth client that developers log in
/// with.
#[derive(Clone, Deserialize)]
pub(super) struct LoginOffer {
    pub(super) issuer: String,
    pub(super) client_id: String,
    pub(super) client_secret: Option<Secret>,
    pub(super) scopes: Option<Vec<String>>,
    pub(super) redirect_uri: Option<String>,
    /// Empty for a provider that must be sent no `prompt`.
    pub(super) prompt: Option<String>,
}

#[derive(Deserialize)]
struct Discovery {
    #[serde(default)]
    hallpass_logins: Vec<LoginOffer>,
    hallpass_audience: Option<String>,
}

#[derive(Deserialize)]
struct KeySet {
    keys: Vec<PublishedKey>,
}

#[derive(Deserialize)]
struct PublishedKey {
    kid: Option<String>,
}

/// What the gate would do with each call that carries one token to one instance.
#[derive(Debug, Deserialize)]
pub struct Rights {
    /// `off`, `warn` or `enforce`.
    pub mode: String,
    /// The instance name that was judged.
    pub instance: String,
    /// The token's scopes.
    pub scopes: Vec<String>,
    /// A verdict for each method.
    pub calls: Vec<Verdict>,
}

/// The gate's answer for one method.
#[derive(Debug, Deserialize)]
pub struct Verdict {
    /// The method's name.
    pub rpc: String,
    /// `accept`, `would_reject` or `reject`, as in the audit log.
    pub outcome: String,
    /// The gate's objection, if it has one.
    pub message: Option<String>,
}

impl Gate {
    /// The gate at `url`, which is either its base URL or the URL of its exchange.
    pub fn at(mut url: Url) -> Self {
        if url.path() == "/" {
            url.set_path(EXCHANGE_PATH);
        }
        Self(url)
    }

    pub(super) fn exchange_url(&self) -> &Url {
        &self.0
    }

    /// The URL of another of the gate's routes. If a proxy serves the exchange under a path prefix,
    /// the route gets that prefix too.
    fn route(&self, path: &str) -> Url {
        let prefix = self.0.path().strip_suffix(EXCHANGE_PATH);
        let mut url = self.0.clone();
        url.set_path(&format!("{}{path}", prefix.unwrap_or_default()));
        url
    }

    /// The gate's URL as an audience, with no password and no `/` at its end.
    pub(super) fn url_as_audience(&self) -> String {
        let prefix = self.0.path().strip_suffix(EXCHANGE_PATH);
        self.0.origin().ascii_serialization() + prefix.unwrap_or_default()
    }

    /// The gate's URL, if the gate says that it accepts that as the audience of a job's token. It
    /// is `None` for a gate older than 0.1.2, and for one that doesn't answer within a second.
    ///
    /// A gate can only confirm the URL that it was reached at. If it could name any audience, it
    /// could collect tokens for another service.
    pub fn own_audience(&self, cx: &Context) -> Option<String> {
        let discovery: Discovery = optional_request(cx, &self.discovery())?.json().ok()?;
        (discovery.hallpass_audience).filter(|named| *named == self.url_as_audience())
    }

    pub(super) fn login_command(&self) -> String {
        format!("bazel-credhelper login {self}")
    }

    fn discovery(&self) -> Request {
        Request::get(self.route("/.well-known/openid-configuration"))
    }

    pub(super) fn offers(&self, cx: &Context) -> Result<Vec<LoginOffer>> {
        let reply = http::send(cx, &self.discovery())?
            .success("check that this is a gate's URL, and that its config has [exchange]")?;
        Ok(reply.json::<Discovery>()?.hallpass_logins)
    }

    /// How to log in for this gate, or `None` if it offers no login. This makes a request, so use
    /// it only to explain a failure.
    pub(super) fn login_advice(&self, cx: &Context) -> Option<String> {
        let run = format!("run `{}`", self.login_command());
        let Some(reply) = optional_request(cx, &self.discovery()) else {
            return Some(format!(
                "{run}, or `gcp-auth login` if the cell takes Google's accounts"
            ));
        };
        let offers = reply.json::<Discovery>().ok()?.hallpass_logins;
        (!offers.is_empty()).then_some(run)
    }

    /// Whether the gate's published keys no longer include the one that signed `token`. It is false
    /// if the gate doesn't answer or lists no key.
    pub(super) fn has_withdrawn_key(&self, cx: &Context, token: &Token) -> bool {
        let verdict = || {
            let signer = jwt::key_id(token.secret())?;
            let reply = optional_request(cx, &Request::get(self.route("/.well-known/jwks.json")))?;
            let keys = reply.success("").ok()?.json::<KeySet>().ok()?.keys;
            Some(!keys.is_empty() && keys.iter().all(|key| key.kid.as_ref() != Some(&signer)))
        };
        verdict().unwrap_or(false)
    }

    /// Asks what `token` may do on `instance`, by default its own tenant.
    pub fn rights(&self, cx: &Context, token: &Token, instance: Option<&str>) -> Result<Rights> {
        let mut url = self.route("/v1/token/explain");
        if let Some(name) = instance {
            url.query_pairs_mut().append_pair("instance", name);
        }
        let reply = http::send(cx, &Request::get(url).bearer(token.secret()))?;
        let explain = |refusal: http::Refusal| match refusal.status {
            401 => Error::new(
                ErrorKind::Refused,
                format!("the gate at {self} refuses this token: {refusal}"),
                "correct the token's source, or ask the cell's owners",
            ),
            _ => Error::new(
                ErrorKind::Refused,
                format!("the gate at {self} can't explain a token: it answered {refusal}"),
                "check that this is a gate's URL, and that it is newer than 0.1.0",
            ),
        };
        reply.or_refusal(explain)?.json()
    }
}

/// Makes one short attempt, and returns `None` if it fails.
fn optional_request(cx: &Context, request: &Request) -> Option<Reply> {
    request.check_encrypted(cx).ok()?;
    http::probe(cx, request, OPTIONAL_REQUEST_TIME).filter(|reply| !reply.is_transient())
}

impl Display for Gate {
    // The user name, password and query are left out, since they may be secret.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = Some(self.0.path()).filter(|path| *path != EXCHANGE_PATH);
        let origin = self.0.origin().ascii_serialization();
        write!(f, "{origin}{}", path.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn routes_stay_under_the_exchanges_prefix() {
        for (given, shown, keys) in [
            ("https://a.example", "https://a.example", "/keys"),
            (
                "https://u:p@a.example/v1/token/exchange",
                "https://a.example",
                "/keys",
            ),
            (
                "https://a.example/b/v1/token/exchange",
                "https://a.example/b/v1/token/exchange",
                "/b/keys",
            ),
            ("https://a.example/swap", "https://a.example/swap", "/keys"),
        ] {
            let gate = Gate::at(given.parse().unwrap());
            assert_eq!(
                (&*gate.to_string(), gate.route("/keys").path()),
                (shown, keys)
            );
        }
    }
}
