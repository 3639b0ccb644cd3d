//! The metadata server of GCE, GKE and Cloud Run.

use std::time::Duration;

use serde::Deserialize;
use url::Url;

use crate::cache::{self, Key};
use crate::google::endpoints;
use crate::google::provider::{self, IdentityType, Provider};
use crate::google::scopes::Scopes;
use crate::internal::http::{self, Reply, Request};
use crate::internal::lenient;
use crate::token::expiry_after;
use crate::{Context, Error, ErrorKind, Freshness, Result, Secret, Token, jwt, vars};

const FLAVOR: (&str, &str) = ("metadata-flavor", "Google");
const ACCOUNT: &str = "instance/service-accounts/default";
const PROBE_TIME: Duration = Duration::from_millis(900);
/// How long a sighting of the server stands, so that a cache hit needs no probe.
const SIGHTING_SECONDS: u64 = 12 * 60 * 60;
/// With the usual pauses, this outlasts the few seconds in which a new pod's server isn't ready.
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

impl Metadata {
    pub(in crate::google) fn new(cx: &Context) -> Result<Self> {
        Ok(Self {
            root: endpoints::metadata(cx)?,
        })
    }

    pub(in crate::google) fn address(&self) -> &str {
        self.root.authority()
    }

    /// Whether this machine has a metadata server with an account. Takes under a second.
    pub(in crate::google) fn is_there(&self, cx: &Context) -> bool {
        if cx
            .var(vars::NO_GCE_CHECK)
            .is_some_and(|value| value.eq_ignore_ascii_case("true"))
        {
            return false;
        }
        let sighting = self.key().with("sighting", "");
        if cache::peek(cx, &sighting).is_some() {
            return true;
        }
        match http::probe(
            cx,
            &self.request(&format!("{ACCOUNT}/email"), &[]),
            PROBE_TIME,
        ) {
            Some(reply) if reply.status() == 200 && is_googles(&reply) => {
                let until = expiry_after(cx.now(), Some(SIGHTING_SECONDS));
                if let Ok(marker) = Token::new(Secret::new("present"), until, "a sighting") {
                    cache::offer(cx, &sighting, &marker);
                }
                true
            }
            // A new pod's server answers 503, or refuses connections, before it is ready.
            Some(reply) => reply.status() == 503 || reply.is_transient() && is_googles(&reply),
            None => cx.var(vars::METADATA_HOST).is_none() && is_google_hardware(),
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
        let unavailable = |why: &str| {
            Error::new(
                ErrorKind::MetadataUnavailable,
                format!("metadata server unavailable: {why}"),
                "run this on Google Cloud with a service account attached, or choose another flow",
            )
        };
        let reply = http::send(cx, &self.request(path, query).attempts(ATTEMPTS));
        let reply = reply
            .and_then(|reply| reply.success(""))
            .map_err(|e| unavailable(e.reason()))?;
        if !is_googles(&reply) {
            return Err(unavailable(&format!(
                "{} lacks `Metadata-Flavor: Google`",
                reply.origin()
            )));
        }
        Ok(reply)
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

fn is_googles(reply: &Reply) -> bool {
    reply.header(FLAVOR.0) == Some(FLAVOR.1)
}

fn is_google_hardware() -> bool {
    let product = std::fs::read_to_string("/sys/class/dmi/id/product_name");
    product.is_ok_and(|name| name.trim() == "Google Compute Engine")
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
        let list = scopes.to_urls().join(",");
        let query = if scopes.is_empty() {
            &[][..]
        } else {
            &[("scopes", list.as_str())]
        };
        let asked_at = cx.now();
        let reply = self.get(cx, &format!("{ACCOUNT}/token"), query)?;
        let issued: Issued = reply.json()?;
        Token::new(
            issued.access_token,
            expiry_after(asked_at, issued.expires_in),
            reply.origin(),
        )
    }

    fn mint_id(&self, cx: &Context, audience: Option<&str>) -> Result<Token> {
        let query = [
            ("audience", provider::required(audience)?),
            ("format", "full"),
        ];
        let reply = self.get(cx, &format!("{ACCOUNT}/identity"), &query)?;
        jwt::token(Secret::new(reply.text()?.trim()), reply.origin())
    }
}
