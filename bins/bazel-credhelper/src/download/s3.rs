//! S3, R2 and compatible stores: a signature for one GET of one URL.

use std::time::Duration;

use hallpass_core::aws::{self, Profiles, Signed, Source};
use hallpass_core::cache::{self, ExpiringSecret, Failures, Key};
use hallpass_core::internal::http;
use hallpass_core::{Context, Error, ErrorKind, Result, Secret};
use percent_encoding::{
    AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode_str, percent_encode, utf8_percent_encode,
};
use url::{Position, Url};

use crate::decision::{Owner, Request};
use crate::headers::{Headers, Origin};
use crate::hosts::aws::Store;
use crate::routes::S3Route;

const DEFAULT_REGION: &str = "us-east-1";
const LOOKUP_LIMIT: Duration = Duration::from_secs(2);
/// The characters that S3 percent-encodes in an object's key when it checks a signature.
const KEY: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~')
    .remove(b'/');

pub(crate) fn headers(request: &Request, settings: &S3Route) -> Result<Headers> {
    sign(request, settings).map_err(|error| {
        // If the user didn't choose this route, treat an expired key as no key: the file may be
        // public, and S3 refuses an expired key even for a public file. STS and a
        // `credential_process` report an expired session only in the text of their error.
        let has_expired =
            error.kind() == ErrorKind::Expired || error.reason().to_lowercase().contains("expired");
        match has_expired && request.route.is_fallback() {
            true => Error::absent(error.reason(), "log in to AWS again if the file is private"),
            false => error,
        }
    })
}

fn sign(request: &Request, settings: &S3Route) -> Result<Headers> {
    let (cx, target) = (request.cx, request.target);
    let (url, host) = (target.url(), target.host());
    let store = Store::at(host);
    let permit_for = |is_from_aws| {
        let permit = request.permit(&Owner::S3Key { is_from_aws });
        permit.map_err(|error| match store {
            Store::R2 => Error::absent(
                "found no key for R2, only one that AWS issued",
                "give its route a `profile`",
            ),
            Store::OtherAws => Error::invalid(
                format!("{host} is not one of S3's names, and may be anyone's server"),
                "give it a route of its own",
            ),
            _ => error,
        })
    };
    let source = Source::find(cx, settings.profile.as_deref())?;
    // Check the permit before getting the key, to avoid assuming a role whose key may not be sent
    // here.
    permit_for(source.is_a_role())?;
    let key = source.access_key(cx)?;
    let permit = permit_for(source.is_a_role() || key.is_from_sts())?;
    // S3 accepts a signature for 15 minutes. Using it for five allows for a clock that is off.
    let usual = ExpiringSecret::undated(cx, Secret::new(""));
    let sooner = key.expires_at.filter(|at| *at < usual.until);
    let expires_at = ExpiringSecret::new(cx, usual.text, sooner, &source)?.until;

    let region = region(cx, settings, url, &store);
    let port = &url[Position::AfterHost..Position::AfterPort];
    let authority = format!("{}{port}", target.written_host());
    let path = signed_path(target.written_path(), &store);
    let query = &url[Position::AfterPath..Position::AfterQuery];
    let get = Signed {
        service: "s3",
        region: &region,
        method: "GET",
        url: &format!("https://{authority}{path}{query}"),
        headers: &[("host", &authority)],
        body: Some(&[]),
    };
    let origin = Origin::new("s3", format!("{source}, signed for {region}"));
    Ok(Headers::new(
        &permit,
        key.sign(cx, &get)?,
        expires_at,
        origin,
    ))
}

fn region(cx: &Context, settings: &S3Route, url: &Url, store: &Store) -> String {
    let of_host = || match store {
        Store::Regional(region) => Some((*region).to_owned()),
        Store::R2 => Some("auto".to_owned()),
        Store::Global => bucket_region(cx, url),
        Store::OtherAws | Store::Elsewhere => None,
    };
    let of_profile = || {
        Profiles::load(cx)
            .ok()?
            .region(cx, settings.profile.as_deref())
    };
    (settings.region.clone())
        .or_else(of_host)
        .or_else(|| aws::region(cx))
        .or_else(of_profile)
        .unwrap_or_else(|| DEFAULT_REGION.to_owned())
}

/// Asks S3 where a bucket is, which takes no credential. S3 refuses a signature that was made for
/// another region, even for a public file.
fn bucket_region(cx: &Context, url: &Url) -> Option<String> {
    let bucket = Url::parse(&url.origin().ascii_serialization()).ok()?;
    let key = Key::default().with("bucket", bucket.as_str());
    let request = http::Request::new(::http::Method::HEAD, bucket);
    let region = cache::obtain_secret(cx, &key, Failures::Remembered, |cx| {
        let reply = http::probe(cx, &request, LOOKUP_LIMIT);
        let region = reply.as_ref().and_then(|r| r.header("x-amz-bucket-region"));
        let region = region.unwrap_or_default();
        aws::check_region(region)?;
        Ok(ExpiringSecret::undated(cx, Secret::new(region)))
    });
    Some(region.ok()?.text.expose().to_owned())
}

/// The form of the path that the store will use when it checks the signature.
fn signed_path(written: &str, store: &Store) -> String {
    let written = if written.is_empty() { "/" } else { written };
    match store {
        // Other servers disagree on how to treat a path that isn't fully encoded. So sign the path
        // as it is sent, as AWS's own clients do.
        Store::Elsewhere => utf8_percent_encode(written, CONTROLS).to_string(),
        // S3 decodes the key, with `+` for a space, and encodes it again.
        _ => {
            let key: Vec<_> = percent_decode_str(&written.replace('+', " ")).collect();
            percent_encode(&key, KEY).to_string()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn s3_is_given_the_spelling_that_it_derives() {
        for (written, expected) in [
            ("", "/"),
            ("/a%20b%2Bc/%C3%A9", "/a%20b%2Bc/%C3%A9"),
            ("/a+b", "/a%20b"),
            ("/é%c3%a9%7E", "/%C3%A9%C3%A9~"),
            ("/v=1,(x)@y", "/v%3D1%2C%28x%29%40y"),
            ("//a/../b%2Fc%25", "//a/../b/c%25"),
        ] {
            assert_eq!(signed_path(written, &Store::Global), expected);
        }
    }
}
