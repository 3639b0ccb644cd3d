//! A container registry: Docker's login, exchanged for a token that pulls one repository.

mod challenge;
mod docker;

use challenge::Challenge;
use docker::Login;
use hallpass_core::cache::{self, ExpiringSecret, Failures, Key};
use hallpass_core::expiry_after;
use hallpass_core::internal::http::{Request, send, unusable};
use hallpass_core::internal::lenient;
use hallpass_core::{Context, Error, Result, Secret};
use serde::Deserialize;
use url::{Position, Url};

use super::{Answer, Headers};

/// The life of a token whose service names none.
const DEFAULT_SECONDS: u64 = 60;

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

pub(super) fn answer(cx: &Context, url: &Url, anonymous: bool) -> Result<Answer> {
    let Some(repository) = repository(url.path()) else {
        return Ok(Answer::Nothing("the URL is in no repository".to_owned()));
    };
    let registry = &url[Position::BeforeHost..Position::AfterPort];
    let absent = || {
        let next_step = format!("run `docker login {registry}`");
        Error::absent(format!("Docker has no login for {registry}"), next_step)
    };
    let (login, origin) = match Login::find(cx, registry)? {
        Some((Login::Token(token), origin)) => {
            return Headers::bearer(&ExpiringSecret::undated(cx, token), origin)
                .map(Answer::Headers);
        }
        Some((login, origin)) => (Some(login), origin),
        None if anonymous => (None, "no login".to_owned()),
        None => return Err(absent()),
    };
    let headers = match (challenge(cx, url)?, &login) {
        (None, _) => return Ok(Answer::Nothing("the registry asks for no login".to_owned())),
        (Some(Challenge::Basic), Some(Login::Password(user, password))) => {
            Headers::basic(cx, user, password, origin)
        }
        (Some(Challenge::Basic), _) => Err(absent()),
        (Some(Challenge::Bearer { realm, service }), _) => {
            let realm = challenge::trusted(cx, url, &realm)?;
            let scope = format!("repository:{repository}:pull");
            let mut fields = vec![("scope", scope.as_str())];
            fields.extend(service.as_deref().map(|service| ("service", service)));
            let held = token(cx, registry, realm, &fields, login.as_ref())?;
            Headers::bearer(&held, format!("{origin}, exchanged for {scope}"))
        }
    };
    headers.map(Answer::Headers)
}

/// The repository that `path` reads from. Its letters can't add to the scope that is asked for.
fn repository(path: &str) -> Option<&str> {
    let (rest, _reference) = path.strip_prefix("/v2/")?.rsplit_once('/')?;
    let (name, kind) = rest.rsplit_once('/')?;
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-/".contains(&byte);
    let is_read = ["blobs", "manifests", "tags", "referrers"].contains(&kind);
    (is_read && !name.is_empty() && name.bytes().all(is_plain)).then_some(name)
}

/// What the registry of `url` asks of a stranger.
fn challenge(cx: &Context, url: &Url) -> Result<Option<Challenge>> {
    let root = format!("{}/v2/", url.origin().ascii_serialization());
    let root = Url::parse(&root).map_err(unusable)?;
    let key = Key::default().with("challenge", root.as_str());
    let held = cache::obtain_secret(cx, &key, Failures::Retried, |cx| {
        let reply = send(cx, &Request::get(root.clone()))?;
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
    Ok(Challenge::parse(held.text.expose()))
}

fn token(
    cx: &Context,
    registry: &str,
    mut realm: Url,
    fields: &[(&str, &str)],
    login: Option<&Login>,
) -> Result<ExpiringSecret> {
    let key = Key::default()
        .with("registry", registry)
        .with("realm", realm.as_str());
    let key = fields
        .iter()
        .fold(key, |key, (name, value)| key.with(name, value));
    let key = login.iter().fold(key, |key, login| login.identify(key));
    // A scope in the service's own address would widen the token.
    let own: Vec<_> = realm
        .query_pairs()
        .into_owned()
        .filter(|(name, _)| name != "scope")
        .collect();
    realm.set_query(None);
    if !own.is_empty() {
        realm.query_pairs_mut().extend_pairs(own);
    }
    let request = if let Some(Login::Identity(token)) = login {
        let grant = [("grant_type", "refresh_token"), ("client_id", "hallpass")];
        Request::form(
            realm,
            &[fields, &grant].concat(),
            &[("refresh_token", token)],
        )
    } else {
        realm.query_pairs_mut().extend_pairs(fields);
        match login {
            Some(Login::Password(user, password)) => Request::get(realm).basic(user, password),
            _ => Request::get(realm),
        }
    };
    cache::obtain_secret(cx, &key, Failures::Retried, |cx| {
        let asked_at = cx.now();
        let reply = send(cx, &request)?.success(format!("run `docker login {registry}`"))?;
        let issued: Issued = reply.json()?;
        let token = (issued.token.or(issued.access_token))
            .ok_or_else(|| unusable(format!("{} has no token", reply.origin())))?;
        let seconds = issued.expires_in.filter(|&seconds| seconds > 0);
        let expires_at = expiry_after(asked_at, seconds.or(Some(DEFAULT_SECONDS)));
        ExpiringSecret::new(cx, token, expires_at, reply.origin())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_repository_is_all_that_comes_before_the_last_two_segments() {
        for (path, expected) in [
            ("/v2/a/b/blobs/sha256:0", Some("a/b")),
            ("/v2/a/blobs/manifests/latest", Some("a/blobs")),
            ("/v2/a/tags/list", Some("a")),
            ("/v2/a/blobs/uploads/1", None),
            ("/v2/a:push,x/blobs/sha256:0", None),
            ("/v2/a%20repository:b/blobs/sha256:0", None),
            ("/v2/_catalog", None),
            ("/token", None),
        ] {
            assert_eq!(repository(path), expected, "{path}");
        }
    }
}
