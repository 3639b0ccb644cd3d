//! The registry's authentication protocol: ask what it wants, then get a token from its service.

use hallpass_core::cache::{self, ExpiringSecret, Failures, Key};
use hallpass_core::internal::http::{self, Reply, unusable};
use hallpass_core::internal::lenient;
use hallpass_core::{Context, Error, Result, Secret, expiry_after};
use serde::Deserialize;
use url::Url;

use super::challenge::Challenge;
use super::login::Login;
use crate::decision::{Permit, Request, trusted_token_service};
use crate::headers::{Headers, Origin};

/// The lifetime of a token whose service doesn't give one.
const DEFAULT_SECONDS: u64 = 60;

/// The headers that are needed to pull from a repository, if any are.
pub(crate) enum Pull {
    Headers(Headers),
    /// No headers, for this reason.
    NeedsNone(&'static str),
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Issued {
    #[serde(deserialize_with = "lenient::optional_secret")]
    token: Option<Secret>,
    #[serde(deserialize_with = "lenient::optional_secret")]
    access_token: Option<Secret>,
    #[serde(deserialize_with = "lenient::optional_u64")]
    expires_in: Option<u64>,
}

/// The error for a registry for which there is no login.
pub(super) fn no_login(registry: &str) -> Error {
    let next_step = format!("run `docker login {registry}`");
    Error::absent(format!("Docker has no login for {registry}"), next_step)
}

/// Turns `login`, which was found in `place`, into the headers that pull `repository`.
pub(super) fn exchange(
    request: &Request,
    permit: &Permit,
    repository: &str,
    login: Option<&Login>,
    place: &str,
) -> Result<Pull> {
    let (cx, url, registry) = (request.cx, request.target.url(), request.target.authority());
    let origin = Origin::new("oci", place);
    if let Some(Login::Token(token)) = login {
        let token = ExpiringSecret::undated(cx, token.clone());
        return Headers::bearer(permit, &token, origin).map(Pull::Headers);
    }
    let headers = match (challenge(cx, url)?, login) {
        (None, _) => return Ok(Pull::NeedsNone("the registry asks for no login")),
        (Some(Challenge::Basic), Some(Login::Password(user, password))) => {
            Headers::basic(cx, permit, user, password, origin)
        }
        (Some(Challenge::Basic), _) => Err(no_login(registry)),
        (Some(Challenge::Bearer { realm, service }), _) => {
            let realm = trusted_token_service(cx, url, &realm)?;
            let scope = format!("repository:{repository}:pull");
            let mut fields = vec![("scope", scope.as_str())];
            fields.extend(service.as_deref().map(|service| ("service", service)));
            let token = token(cx, registry, realm, &fields, login)?;
            let origin = Origin::new("oci", format!("{place}, exchanged for {scope}"));
            Headers::bearer(permit, &token, origin)
        }
    };
    headers.map(Pull::Headers)
}

/// How the registry at `url` answers a request that has no credential.
fn challenge(cx: &Context, url: &Url) -> Result<Option<Challenge>> {
    let root = format!("{}/v2/", url.origin().ascii_serialization());
    let root = Url::parse(&root).map_err(unusable)?;
    let key = Key::default().with("challenge", root.as_str());
    let header = cache::obtain_secret(cx, &key, Failures::Retried, |cx| {
        let reply = http::send(cx, &http::Request::get(root.clone()))?;
        let header = match reply.header("www-authenticate") {
            Some(header) if reply.status() == 401 => header.to_owned(),
            _ => reply
                .success("check that this is a container registry")
                .map(|_| String::new())?,
        };
        if !header.is_empty() && Challenge::parse(&header).is_none() {
            return Err(unusable(format!(
                "{root} asks for neither a password nor a token"
            )));
        }
        Ok(ExpiringSecret::undated(cx, Secret::new(header)))
    })?;
    Ok(Challenge::parse(header.text.expose()))
}

/// A token from the service at `realm`, for the scope in `fields`.
fn token(
    cx: &Context,
    registry: &str,
    realm: Url,
    fields: &[(&str, &str)],
    login: Option<&Login>,
) -> Result<ExpiringSecret> {
    let key = Key::default()
        .with("registry", registry)
        .with("realm", realm.as_str());
    // Tokens are cached for each repository, but an outage is remembered for the whole service, so
    // its cache key leaves the repository out.
    let service = key.clone();
    let key = (fields.iter()).fold(key, |key, (name, value)| key.with(name, value));
    let key = login.iter().fold(key, |key, login| login.identify(key));
    let request = token_request(realm, fields, login);
    cache::obtain_secret(cx, &key, Failures::Retried, |cx| {
        let asked_at = cx.now();
        let reply: Reply = cache::unless_down(cx, &service, |cx| http::send(cx, &request))?;
        let reply = reply.success(format!("run `docker login {registry}`"))?;
        let issued: Issued = reply.json()?;
        let token = (issued.token.or(issued.access_token))
            .ok_or_else(|| unusable(format!("{} has no token", reply.origin())))?;
        let seconds = issued.expires_in.filter(|&seconds| seconds > 0);
        let expires_at = expiry_after(asked_at, seconds.or(Some(DEFAULT_SECONDS)));
        ExpiringSecret::new(cx, token, expires_at, reply.origin())
    })
}

fn token_request(mut realm: Url, fields: &[(&str, &str)], login: Option<&Login>) -> http::Request {
    // Remove any `scope` from the service's own URL, since it would give the token more access.
    let pairs = realm.query_pairs().into_owned();
    let kept: Vec<_> = pairs.filter(|(name, _)| name != "scope").collect();
    realm.set_query(None);
    if !kept.is_empty() {
        realm.query_pairs_mut().extend_pairs(kept);
    }
    if let Some(Login::Identity(token)) = login {
        let grant = [("grant_type", "refresh_token"), ("client_id", "hallpass")];
        let secret = [("refresh_token", token)];
        return http::Request::form(realm, &[fields, &grant].concat(), &secret);
    }
    realm.query_pairs_mut().extend_pairs(fields);
    match login {
        Some(Login::Password(user, password)) => http::Request::get(realm).basic(user, password),
        _ => http::Request::get(realm),
    }
}
