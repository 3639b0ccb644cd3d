//! Chooses the login for a pull from a container registry.

use hallpass_core::{ErrorKind, Result, Secret};

use super::config;
use super::exchange::{Pull, exchange, no_login};
use super::login::Login;
use crate::decision::{Owner, Request};
use crate::download::github;
use crate::hosts::registry::canonical;
use crate::netrc;

const NO_REPOSITORY: Pull = Pull::NeedsNone("the URL is in no repository");
/// ghcr.io takes a GitHub token as the password, with any user's name.
const GITHUB_USER: &str = "x-access-token";

/// Uses the first login that exists: Docker's or podman's, the host's `.netrc` entry, or for
/// ghcr.io a GitHub token.
///
/// With `anonymous`, the last resort is to pull without a login. Pulling a public image must then
/// work whatever else is configured. So errors are ignored, except from a Docker or podman login
/// that was stored for this registry.
pub(crate) fn with_any_login(request: &Request, anonymous: bool) -> Result<Pull> {
    let Some(repository) = repository(request.target.url().path()) else {
        return Ok(NO_REPOSITORY);
    };
    let registry = request.target.authority();
    match config::find(request.cx, registry, repository) {
        Ok(Some(found)) => {
            let permit = request.permit(&Owner::Registry(&found.registry))?;
            return exchange(
                request,
                &permit,
                repository,
                Some(&found.login),
                &found.place,
            );
        }
        Err(error) if !anonymous => return Err(error),
        Err(error) => request.cx.debug(format_args!("going on without: {error}")),
        Ok(None) => {}
    }
    let others: [&dyn Fn() -> Result<Pull>; 2] = [&|| with_netrc(request), &|| {
        with_github_token(request, repository)
    }];
    for other in others {
        match other() {
            Err(error) if anonymous || error.kind() == ErrorKind::NotAuthenticated => {}
            result => return result,
        }
    }
    if !anonymous {
        return Err(no_login(registry));
    }
    let permit = request.permit(&Owner::Registry(&canonical(registry)))?;
    exchange(request, &permit, repository, None, "no login")
}

/// Exchanges the login in the host's `.netrc` entry for a token. Most registries don't accept a
/// password on the download itself.
pub(crate) fn with_netrc(request: &Request) -> Result<Pull> {
    let Some(repository) = repository(request.target.url().path()) else {
        return Ok(NO_REPOSITORY);
    };
    let entry = netrc::entry(request.cx, request.target.host())?;
    let permit = request.permit(&Owner::Machine(&entry.machine))?;
    let login = Login::Password(entry.login, entry.password);
    exchange(request, &permit, repository, Some(&login), &entry.file)
}

fn with_github_token(request: &Request, repository: &str) -> Result<Pull> {
    let token = github::from_variables(request).map_or_else(|| github::from_gh(request), Ok)?;
    let password = Secret::new(token.secret.text.expose().trim());
    let login = Login::Password(GITHUB_USER.to_owned(), password);
    exchange(
        request,
        &token.permit,
        repository,
        Some(&login),
        token.place,
    )
}

/// The repository that `path` reads from. The name goes into a token's scope, so one with a
/// character that could add to that scope gives `None`.
fn repository(path: &str) -> Option<&str> {
    let (rest, _reference) = path.strip_prefix("/v2/")?.rsplit_once('/')?;
    let (name, kind) = rest.rsplit_once('/')?;
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-/".contains(&byte);
    let is_read = ["blobs", "manifests", "tags", "referrers"].contains(&kind);
    (is_read && !name.is_empty() && name.bytes().all(is_plain)).then_some(name)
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
