//! Chooses the login for a pull from a container registry.

use hallpass_core::Result;

use super::config;
use super::exchange::{Pull, exchange, no_login};
use crate::decision::{Owner, Request};
use crate::hosts::registry::canonical;

const NO_REPOSITORY: Pull = Pull::NeedsNone("the URL is in no repository");

/// Uses Docker's or podman's login, or with `anonymous` none.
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
        Err(error) => return Err(error),
        Ok(None) => {}
    }
    if !anonymous {
        return Err(no_login(registry));
    }
    let permit = request.permit(&Owner::Registry(&canonical(registry)))?;
    exchange(request, &permit, repository, None, "no login")
}

/// The repository that `path` reads from. It has no character that could widen a token's scope.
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
