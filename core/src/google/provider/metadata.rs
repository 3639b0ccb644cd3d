//! The metadata server of GCE, GKE and Cloud Run.

use std::time::Duration;

use serde::Deserialize;
use url::Url;

use crate::cache::{Key, Marker};
use crate::google::endpoints;
use crate::google::identity::{self, IdentityType, Provider};
use crate::google::scopes::Scopes;
use crate::google::token_info::TokenInfo;
use crate::internal::http::{self, Reply, Request};
use crate::internal::lenient;
use crate::token::expiry_after;
use crate::{Context, ErrorKind, Freshness, Result, Secret, Token, jwt, vars};

const FLAVOR: (&str, &str) = ("metadata-flavor", "Google");
const ACCOUNT: &str = "instance/service-accounts/default";
/// The probe's timeout when nothing suggests that there is a server, as on a laptop.
const BLIND_PROBE_TIMEOUT: Duration = Duration::from_millis(900);
/// The probe's timeout when a server is expected.
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long to remember that the server exists, so that a cache hit needs no probe.
const PRESENCE_LIFETIME: Duration = Duration::from_secs(12 * 60 * 60);
/// With the usual backoff, these attempts outlast the few seconds in which a new pod's server isn't
/// ready.
const ATTEMPTS: u32 = 8;

pub(in crate::google) struct Metadata {
    root: Url,
}

#[derive(Deserialize)]
struct Issued {
    access_token: Secret,
    #[serde(default, deserialize_with = "lenient::optional_u64")]
    expires_in: Option<u64>,
}

/// A reason to expect a metadata server.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Hint {
    /// A variable gives the server's address. This is weak evidence, since people also set an
    /// unreachable address there to disable the server.
    Named,
    /// This is Google's hardware or one of its serverless runtimes.
    Platform,
}

impl Hint {
    fn of(cx: &Context, is_google_hardware: impl FnOnce() -> bool) -> Option<Self> {
        let any = |names: &[&str]| names.iter().any(|name| cx.var(name).is_some());
        if any(&vars::METADATA_HOST) {
            return Some(Self::Named);
        }
        (any(&vars::SERVERLESS) || is_google_hardware()).then_some(Self::Platform)
    }
}

impl Metadata {
    pub(in crate::google) fn new(cx: &Context) -> Result<Self> {
        Ok(Self {
            root: endpoints::metadata(cx)?,
        })
    }

    pub(in crate::google) fn address(&self) -> &str {
        self.root.authority()
    }

    /// Whether this machine has a metadata server with an account.
    pub(in crate::google) fn is_there(&self, cx: &Context) -> bool {
        if cx
            .var(vars::NO_GCE_CHECK)
            .is_some_and(|value| value.eq_ignore_ascii_case("true"))
        {
            return false;
        }
        let presence = self.key().with("sighting", "");
        if Marker::get(cx, &presence).is_some() {
            return true;
        }
        let hint = Hint::of(cx, is_google_hardware);
        let limit = match hint {
            Some(_) => PROBE_TIMEOUT.min(
                cx.seconds(vars::HTTP_TIMEOUT, PROBE_TIMEOUT)
                    .unwrap_or(PROBE_TIMEOUT),
            ),
            None => BLIND_PROBE_TIMEOUT,
        };
        match http::probe(cx, &self.request(&format!("{ACCOUNT}/email"), &[]), limit) {
            Some(reply) if reply.status() == 200 && is_from_google(&reply) => {
                Marker::set(cx, &presence, PRESENCE_LIFETIME);
                true
            }
            // A new pod's server answers 503, or refuses connections, before it is ready.
            Some(reply) => reply.status() == 503 || reply.is_transient() && is_from_google(&reply),
            None => hint == Some(Hint::Platform),
        }
    }

    fn request(&self, path: &str, query: &[(&str, &str)]) -> Request {
        let mut url = self.root.clone();
        url.set_path(&format!("/computeMetadata/v1/{path}"));
        if !query.is_empty() {
            url.query_pairs_mut().extend_pairs(query);
        }
        Request::get(url).metadata().header(FLAVOR.0, FLAVOR.1)
    }

    fn get(&self, cx: &Context, path: &str, query: &[(&str, &str)]) -> Result<Reply> {
        let reply = http::send(cx, &self.request(path, query).attempts(ATTEMPTS));
        reply.and_then(|reply| reply.success("")).map_err(|error| {
            error
                .with_kind(ErrorKind::MetadataUnavailable)
                .during("metadata server unavailable")
                .with_next_step("run this on Google Cloud with a service account attached, or choose another flow")
        })
    }

    fn token(&self, cx: &Context, scopes: &Scopes) -> Result<Token> {
        let list = scopes.to_urls().join(",");
        let query = if scopes.is_empty() {
            &[][..]
        } else {
            &[("scopes", list.as_str())]
        };
        let asked_at = cx.now();
        let reply = self.get(cx, &format!("{ACCOUNT}/token"), query)?;
        let issued: Issued = reply.json()?;
        let expiry = expiry_after(asked_at, issued.expires_in);
        Token::new(issued.access_token, expiry, reply.origin())
    }

    /// Whether the server returns `token` for `scopes`, and a different token by default. This is
    /// the only evidence that it honours scopes when Google's `tokeninfo` endpoint is unreachable,
    /// or won't describe a pod's federated token.
    fn is_scoped_separately(&self, cx: &Context, token: &Token, scopes: &Scopes) -> Result<bool> {
        let is_same = |other: Token| other.secret().expose() == token.secret().expose();
        // The second request rules out that the tokens differ only because the default one was
        // renewed.
        Ok(!is_same(self.token(cx, &Scopes::default())?) && is_same(self.token(cx, scopes)?))
    }

    fn text(&self, cx: &Context, path: &str) -> Option<String> {
        let text = self.get(cx, path, &[]).ok()?.text().ok()?;
        let is_name = |text: &String| {
            text.bytes()
                .all(|b| b.is_ascii_alphanumeric() || b"@.:_-".contains(&b))
        };
        Some(text.trim().to_owned()).filter(is_name)
    }
}

fn is_from_google(reply: &Reply) -> bool {
    reply.header(FLAVOR.0) == Some(FLAVOR.1)
}

fn is_google_hardware() -> bool {
    let product = std::fs::read_to_string("/sys/class/dmi/id/product_name");
    product.is_ok_and(|name| matches!(name.trim(), "Google" | "Google Compute Engine"))
}

impl Provider for Metadata {
    fn key(&self) -> Key {
        Key::default()
            .with("metadata", self.root.as_str())
            .with_machine()
    }

    fn identity_type(&self) -> IdentityType {
        IdentityType::ServiceAccount
    }

    fn fetch_email(&self, cx: &Context) -> Option<String> {
        self.text(cx, &format!("{ACCOUNT}/email"))
    }

    fn project(&self, cx: &Context) -> Option<String> {
        self.text(cx, "project/project-id")
    }

    fn mint_access(&self, cx: &Context, scopes: &Scopes, _: Freshness) -> Result<Token> {
        let token = self.token(cx, scopes)?;
        if !scopes.are_narrow() {
            return Ok(token);
        }
        // GKE and Cloud Run honour `scopes`. A VM ignores them and gives a token with its own
        // access scopes, so check.
        match TokenInfo::of(cx, &token) {
            Ok(info) => scopes.check_no_broader(&info.scopes, "the metadata server's token")?,
            Err(_) if self.is_scoped_separately(cx, &token, scopes)? => {}
            Err(error) => return Err(error),
        }
        Ok(token)
    }

    fn mint_id(&self, cx: &Context, audience: Option<&str>) -> Result<Token> {
        let query = [
            ("audience", identity::required_audience(audience)?),
            ("format", "full"),
        ];
        let reply = self.get(cx, &format!("{ACCOUNT}/identity"), &query)?;
        jwt::token(Secret::new(reply.text()?.trim()), reply.origin())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_on_a_laptop_suggests_a_server() {
        let hint = |name, hardware| Hint::of(&Context::from_vars([(name, "x")]), || hardware);
        assert_eq!(hint("KUBERNETES_SERVICE_HOST", false), None);
        assert_eq!(hint("HOME", true), Some(Hint::Platform));
        assert_eq!(hint("K_SERVICE", false), Some(Hint::Platform));
        assert_eq!(hint("GCE_METADATA_ROOT", true), Some(Hint::Named));
    }
}
