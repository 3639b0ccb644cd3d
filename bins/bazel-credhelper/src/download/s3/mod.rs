//! S3, R2 and their like: a signature for one GET of one URL.

mod host;

use std::time::Duration;

use hallpass_core::aws::{self, Profiles, Signed, Source};
use hallpass_core::cache::{self, ExpiringSecret, Failures, Key};
use hallpass_core::internal::http::{Request, probe};
use hallpass_core::{Context, Error, Result, Secret};
use host::Store;
pub(crate) use host::is_s3_host;
use http::Method;
use percent_encoding::{
    AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode_str, percent_encode, utf8_percent_encode,
};
use url::{Position, Url};

use super::{Answer, Headers, Wanted, already_signed};

const DEFAULT_REGION: &str = "us-east-1";
const LOOKUP_LIMIT: Duration = Duration::from_secs(2);
/// What S3 encodes when it spells a key for the signature.
const KEY: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~')
    .remove(b'/');

/// A route's settings.
#[derive(Clone, Debug, Default)]
pub(crate) struct S3 {
    region: Option<String>,
    profile: Option<String>,
}

impl S3 {
    /// Refuses a region that is no name.
    pub(crate) fn new(region: Option<String>, profile: Option<String>) -> Result<Self> {
        region.as_deref().map(aws::check_region).transpose()?;
        Ok(Self { region, profile })
    }

    pub(super) fn answer(&self, cx: &Context, wanted: &Wanted) -> Result<Answer> {
        let url = wanted.url;
        if let Some(answer) = already_signed(url, &["X-Amz-Signature", "Signature"]) {
            return Ok(answer);
        }
        let host = url.host_str().unwrap_or_default();
        let store = Store::at(host);
        if store == Store::OtherAws {
            let cause = format!("{host} is not one of S3's names, and may be anyone's server");
            return Err(Error::invalid(cause, "give it a route of its own"));
        }
        let source = Source::find(cx, self.profile.as_deref())?;
        let refuse_r2 = |is_a_role: bool| match store == Store::R2 && is_a_role {
            true => Err(Error::absent(
                format!("found no key for R2, only {source}, which is AWS's"),
                "give its route a `profile`",
            )),
            false => Ok(()),
        };
        refuse_r2(source.is_a_role())?;
        let key = source.access_key(cx)?;
        refuse_r2(key.is_from_sts())?;
        let region = self.region(cx, url, &store);

        let port = &url[Position::AfterHost..Position::AfterPort];
        let authority = format!("{}{port}", wanted.written_host);
        let path = signed_path(wanted.written_path, &store);
        let query = &url[Position::AfterPath..Position::AfterQuery];
        let request = Signed {
            service: "s3",
            region: &region,
            method: "GET",
            url: &format!("https://{authority}{path}{query}"),
            headers: &[("host", &authority)],
            body: Some(&[]),
        };
        // S3 takes a signature for 15 minutes, which leaves ten for a clock that is off.
        let usual = ExpiringSecret::undated(cx, Secret::new(""));
        let sooner = key.expires_at.filter(|at| *at < usual.until);
        Ok(Answer::Headers(Headers {
            expires_at: ExpiringSecret::new(cx, usual.text, sooner, &source)?.until,
            values: key.sign(cx, &request)?,
            origin: format!("{source}, signed for {region}"),
        }))
    }

    fn region(&self, cx: &Context, url: &Url, store: &Store) -> String {
        let of_host = || match store {
            Store::Regional(region) => Some((*region).to_owned()),
            Store::R2 => Some("auto".to_owned()),
            Store::Global => bucket_region(cx, url),
            Store::OtherAws | Store::Elsewhere => None,
        };
        let of_user = || Profiles::load(cx).ok()?.region(cx, self.profile.as_deref());
        (self.region.clone())
            .or_else(of_host)
            .or_else(|| aws::region(cx))
            .or_else(of_user)
            .unwrap_or_else(|| DEFAULT_REGION.to_owned())
    }
}

/// Asks S3, which tells anyone. It refuses a signature for another region, even for a public file.
fn bucket_region(cx: &Context, url: &Url) -> Option<String> {
    let bucket = Url::parse(&url.origin().ascii_serialization()).ok()?;
    let key = Key::default().with("bucket", bucket.as_str());
    let request = Request::new(Method::HEAD, bucket);
    let held = cache::obtain_secret(cx, &key, Failures::Remembered, |cx| {
        let reply = probe(cx, &request, LOOKUP_LIMIT);
        let region = reply.as_ref().and_then(|r| r.header("x-amz-bucket-region"));
        aws::check_region(region.unwrap_or_default())?;
        Ok(ExpiringSecret::undated(
            cx,
            Secret::new(region.unwrap_or_default()),
        ))
    });
    Some(held.ok()?.text.expose().to_owned())
}

/// The path as the store will spell it when it checks the signature.
fn signed_path(written: &str, store: &Store) -> String {
    let written = if written.is_empty() { "/" } else { written };
    match store {
        // Servers differ on a path that isn't fully encoded. AWS's own clients sign what they send.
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
