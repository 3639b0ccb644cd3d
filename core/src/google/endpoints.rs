//! The URLs of Google's services, which gcloud's variables and properties can override.

use url::Url;

use crate::gcloud::Properties;
use crate::{Context, Error, Result, vars};

pub(super) const TOKEN: &str = "https://oauth2.googleapis.com/token";

/// A variable, and the property that it overrides.
type Setting = (&'static str, &'static str);

const AUTHORIZE_URL: Setting = (vars::AUTHORIZE_URL, "auth/auth_host");
const TOKEN_URL: Setting = (vars::TOKEN_URL, "auth/token_host");
const IAM_URL: Setting = (vars::IAM_URL, "api_endpoint_overrides/iamcredentials");
const SECRET_MANAGER_URL: Setting = (
    vars::SECRET_MANAGER_URL,
    "api_endpoint_overrides/secretmanager",
);

fn overridden(cx: &Context, (variable, property): Setting) -> Result<Option<Url>> {
    match cx.url(variable)? {
        None => Properties::ambient(cx).url(property),
        given => Ok(given),
    }
}

fn fixed(url: &str) -> Url {
    Url::parse(url).expect("a built-in URL is valid")
}

pub(super) fn authorize(cx: &Context) -> Result<Url> {
    let default = || fixed("https://accounts.google.com/o/oauth2/v2/auth");
    Ok(overridden(cx, AUTHORIZE_URL)?.unwrap_or_else(default))
}

/// The token endpoint: the override, or else the one in the credential file, or else Google's.
pub(super) fn token(cx: &Context, from_file: Option<Url>) -> Result<Url> {
    let default = || fixed(TOKEN);
    Ok(overridden(cx, TOKEN_URL)?
        .or(from_file)
        .unwrap_or_else(default))
}

/// The endpoint `name`, which is `revoke` or `tokeninfo`, in the same folder as the token endpoint.
pub(super) fn beside_token(cx: &Context, name: &str) -> Result<Url> {
    let mut url = token(cx, None)?;
    let folder = url.path().rsplit_once('/').map_or("", |(folder, _)| folder);
    url.set_path(&format!("{folder}/{name}"));
    Ok(url)
}

pub(super) fn userinfo(cx: &Context) -> Result<Url> {
    let default = || fixed("https://openidconnect.googleapis.com");
    let mut url = overridden(cx, TOKEN_URL)?.unwrap_or_else(default);
    url.set_path("/v1/userinfo");
    Ok(url)
}

pub(super) fn iam(cx: &Context, path: &str) -> Result<Url> {
    api(cx, IAM_URL, "https://iamcredentials.googleapis.com/", path)
}

pub(super) fn secret_manager(cx: &Context, path: &str) -> Result<Url> {
    api(
        cx,
        SECRET_MANAGER_URL,
        "https://secretmanager.googleapis.com/",
        path,
    )
}

fn api(cx: &Context, setting: Setting, default: &str, path: &str) -> Result<Url> {
    let mut url = overridden(cx, setting)?.unwrap_or_else(|| fixed(default));
    url.set_path(&format!("{}/v1/{path}", url.path().trim_end_matches('/')));
    Ok(url)
}

/// The metadata server's root.
pub(super) fn metadata(cx: &Context) -> Result<Url> {
    let Some((name, host)) = vars::METADATA_HOST
        .iter()
        .find_map(|name| Some((name, cx.var(name)?)))
    else {
        return Ok(fixed("http://metadata.google.internal/"));
    };
    let url = Url::parse(&format!("http://{host}/"));
    url.ok()
        .filter(|url| url.path() == "/")
        .ok_or_else(|| Error::invalid(format!("{name} is not `host:port`"), "correct or unset it"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn all(vars: &[(&str, &str)]) -> [String; 7] {
        let cx = Context::from_vars(vars.iter().copied());
        [
            authorize(&cx),
            token(&cx, None),
            beside_token(&cx, "revoke"),
            userinfo(&cx),
            iam(&cx, "x:y"),
            secret_manager(&cx, "x"),
            metadata(&cx),
        ]
        .map(|url| url.unwrap().into())
    }

    #[test]
    fn the_defaults_are_googles() {
        assert_eq!(
            all(&[]),
            [
                "https://accounts.google.com/o/oauth2/v2/auth",
                "https://oauth2.googleapis.com/token",
                "https://oauth2.googleapis.com/revoke",
                "https://openidconnect.googleapis.com/v1/userinfo",
                "https://iamcredentials.googleapis.com/v1/x:y",
                "https://secretmanager.googleapis.com/v1/x",
                "http://metadata.google.internal/",
            ]
        );
    }

    #[test]
    fn the_metadata_server_has_three_variables() {
        let vars = [
            ("GCE_METADATA_HOST", "127.0.0.1:1"),
            ("GCE_METADATA_ROOT", "127.0.0.1:2"),
            ("GCE_METADATA_IP", "127.0.0.1:3"),
        ];
        for first in 0..3 {
            assert_eq!(all(&vars[first..])[6], format!("http://{}/", vars[first].1));
        }
    }

    #[test]
    fn overrides_keep_their_paths() {
        let urls = all(&[
            (vars::TOKEN_URL, "http://127.0.0.1:1/o/token"),
            (vars::IAM_URL, "http://127.0.0.1:2/iam"),
        ]);
        assert_eq!(
            urls[2..5],
            [
                "http://127.0.0.1:1/o/revoke",
                "http://127.0.0.1:1/v1/userinfo",
                "http://127.0.0.1:2/iam/v1/x:y"
            ]
        );
    }
}
