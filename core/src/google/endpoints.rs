//! Google's addresses, and gcloud's variables that override them.

use url::Url;

use crate::{Context, Error, Result, vars};

pub(super) const TOKEN: &str = "https://oauth2.googleapis.com/token";

fn fixed(url: &str) -> Url {
    Url::parse(url).expect("a built-in URL is valid")
}

pub(super) fn authorize(cx: &Context) -> Result<Url> {
    let default = || fixed("https://accounts.google.com/o/oauth2/v2/auth");
    Ok(cx.url(vars::AUTHORIZE_URL)?.unwrap_or_else(default))
}

/// The override, else what the credential file says, else Google's.
pub(super) fn token(cx: &Context, from_file: Option<Url>) -> Result<Url> {
    let default = || fixed(TOKEN);
    Ok(cx
        .url(vars::TOKEN_URL)?
        .or(from_file)
        .unwrap_or_else(default))
}

/// `revoke` or `tokeninfo`.
pub(super) fn beside_token(cx: &Context, name: &str) -> Result<Url> {
    let mut url = token(cx, None)?;
    let folder = url.path().rsplit_once('/').map_or("", |(folder, _)| folder);
    url.set_path(&format!("{folder}/{name}"));
    Ok(url)
}

pub(super) fn userinfo(cx: &Context) -> Result<Url> {
    let default = || fixed("https://openidconnect.googleapis.com");
    let mut url = cx.url(vars::TOKEN_URL)?.unwrap_or_else(default);
    url.set_path("/v1/userinfo");
    Ok(url)
}

pub(super) fn iam(cx: &Context, path: &str) -> Result<Url> {
    api(
        cx,
        vars::IAM_URL,
        "https://iamcredentials.googleapis.com/",
        path,
    )
}

pub(super) fn secret_manager(cx: &Context, path: &str) -> Result<Url> {
    api(
        cx,
        vars::SECRET_MANAGER_URL,
        "https://secretmanager.googleapis.com/",
        path,
    )
}

fn api(cx: &Context, variable: &str, default: &str, path: &str) -> Result<Url> {
    let mut url = cx.url(variable)?.unwrap_or_else(|| fixed(default));
    url.set_path(&format!("{}/v1/{path}", url.path().trim_end_matches('/')));
    Ok(url)
}

/// The metadata server's root.
pub(super) fn metadata(cx: &Context) -> Result<Url> {
    let host = cx.var(vars::METADATA_HOST);
    let url = Url::parse(&format!(
        "http://{}/",
        host.as_deref().unwrap_or("metadata.google.internal")
    ));
    url.ok().filter(|url| url.path() == "/").ok_or_else(|| {
        Error::invalid(
            format!("{} is not `host:port`", vars::METADATA_HOST),
            "correct or unset it",
        )
    })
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
