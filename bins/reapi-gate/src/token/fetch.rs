//! Reads an issuer's public keys from a file, from a URL, or by OpenID discovery.

use std::path::Path;
use std::time::Duration;

use hallpass_core::internal::http::{self, Request};
use hallpass_core::internal::{parse, text};
use hallpass_core::{Context, Error, Result, Secret};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use super::jwks::Jwks;
use crate::config::KeySource;

const TIME_LIMIT: Duration = Duration::from_secs(8);

#[derive(Deserialize)]
struct Document {
    keys: Vec<Value>,
}

#[derive(Deserialize)]
struct Discovery {
    issuer: String,
    jwks_uri: String,
}

/// Where the keys are, or the discovery document that says so.
enum Location<'a> {
    File(&'a str),
    Jwks(&'a Url),
    Discovery(String),
}

fn place(source: &KeySource) -> Location<'_> {
    match (&source.jwks_file, &source.jwks_url) {
        (Some(file), _) => Location::File(file),
        (None, Some(url)) => Location::Jwks(url),
        (None, None) => Location::Discovery(format!(
            "{}/.well-known/openid-configuration",
            source.issuer.trim_end_matches('/')
        )),
    }
}

/// The keys that `source` publishes now. Its CA and token files are read each time, since they
/// rotate.
pub(super) fn keys(cx: &Context, folder: &Path, source: &KeySource) -> Result<Jwks> {
    let cx = cx.with_deadline(TIME_LIMIT);
    let document: Document = match place(source) {
        Location::File(file) => {
            let path = folder.join(file);
            parse::json(&text::read(&path)?, path.display())?
        }
        Location::Jwks(url) => get(&cx, folder, source, url.as_str())?,
        Location::Discovery(url) => {
            let found: Discovery = get(&cx, folder, source, &url)?;
            if found.issuer != source.issuer {
                let cause = format!(
                    "its discovery document is for `{}`",
                    crate::base::clip(&found.issuer)
                );
                return Err(Error::invalid(cause, "correct `issuer`, or set `jwks_url`"));
            }
            get(&cx, folder, source, &found.jwks_uri)?
        }
    };
    Ok(Jwks::new(document.keys))
}

/// Refuses a source whose URL would never be requested, because it is unencrypted.
pub(super) fn check_address(cx: &Context, source: &KeySource) -> Result<()> {
    let url = match place(source) {
        Location::File(_) => None,
        Location::Jwks(url) => Some(url.clone()),
        Location::Discovery(url) => url.parse().ok(),
    };
    url.map_or(Ok(()), |url| Request::get(url).check_encrypted(cx))
}

fn get<T: DeserializeOwned>(
    cx: &Context,
    folder: &Path,
    source: &KeySource,
    url: &str,
) -> Result<T> {
    let url = Url::parse(url)
        .map_err(|_| Error::invalid("its `jwks_uri` is not a URL", "set `jwks_url`"))?;
    let mut request = Request::get(url).attempts(2);
    if let Some(file) = &source.ca_file {
        request = request.trusting(crate::net::tls::read_pem(&folder.join(file))?);
    }
    if let Some(file) = &source.bearer_token_file {
        request = request.bearer(&Secret::new(text::read(&folder.join(file))?.trim()));
    }
    http::send(cx, &request)?
        .success("check the issuer's address and `bearer_token_file`")?
        .json()
}
