//! An AWS access key, which signs requests with Signature Version 4.

use std::fmt::Display;

use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
    UriPathNormalizationMode, sign,
};
use aws_sigv4::sign::v4::SigningParams;
use jiff::Timestamp;
use serde::Deserialize;

use super::region::check_region;
use crate::cache::Key;
use crate::internal::{lenient, parse};
use crate::{Context, Error, Result, Secret, vars};

/// An access key. It deserializes from the JSON of a `credential_process`, a container's agent or
/// the instance metadata service.
#[derive(Clone, Deserialize)]
pub struct AccessKey {
    #[serde(rename = "AccessKeyId", deserialize_with = "lenient::text")]
    pub(super) id: String,
    #[serde(rename = "SecretAccessKey", deserialize_with = "lenient::secret")]
    pub(super) secret: Secret,
    #[serde(rename = "SessionToken", alias = "Token")]
    #[serde(default, deserialize_with = "lenient::optional_secret")]
    pub(super) session: Option<Secret>,
    /// When a temporary key stops working.
    #[serde(rename = "Expiration")]
    #[serde(default, deserialize_with = "lenient::optional_parsed")]
    pub expires_at: Option<Timestamp>,
}

/// The parts of a request that its signature covers.
pub struct Signed<'a> {
    /// The service, such as `s3`.
    pub service: &'a str,
    /// The region.
    pub region: &'a str,
    /// The HTTP method.
    pub method: &'a str,
    /// The URL.
    pub url: &'a str,
    /// The headers to sign.
    pub headers: &'a [(&'a str, &'a str)],
    /// The body, or `None` to leave it out of the signature, which only S3 allows.
    pub body: Option<&'a [u8]>,
}

impl AccessKey {
    /// Whether it is a temporary key that AWS's STS issued, whichever source it came from.
    pub fn is_from_sts(&self) -> bool {
        self.id.starts_with("ASIA")
    }

    pub(crate) fn parse(json: &Secret, origin: impl Display) -> Result<Self> {
        parse::json(json.expose(), origin)
    }

    pub(super) fn from_vars(cx: &Context) -> Option<Self> {
        let expiry = cx.var(vars::AWS_CREDENTIAL_EXPIRATION);
        Some(Self {
            id: cx.var(vars::AWS_ACCESS_KEY_ID)?,
            secret: Secret::new(cx.var(vars::AWS_SECRET_ACCESS_KEY)?),
            session: (vars::AWS_SESSION_TOKEN.iter())
                .find_map(|name| cx.var(name))
                .map(Secret::new),
            expires_at: expiry.and_then(|time| time.parse().ok()),
        })
    }

    pub(super) fn identify(&self, key: Key) -> Key {
        key.with("aws", &self.id)
            .with("secret", self.secret.expose())
    }

    /// Signs `request`, and returns the headers to add to it.
    pub fn sign(&self, cx: &Context, request: &Signed) -> Result<Vec<(String, Secret)>> {
        check_region(request.region)?;
        // The signer panics on a character that isn't allowed in a header.
        let session = self.session.as_ref().map_or("", Secret::expose);
        let is_printable = |text: &str| text.bytes().all(|byte| byte.is_ascii_graphic());
        if !is_printable(&self.id) || !is_printable(session) {
            let cause = "the AWS access key's id or session token has a character that none has";
            return Err(Error::invalid(cause, "copy it again"));
        }
        self.signature(cx.now(), request).ok_or_else(|| {
            let cause = format!("can't sign the request to {}", request.service);
            Error::invalid(cause, "check its URL")
        })
    }

    fn signature(&self, now: Timestamp, request: &Signed) -> Option<Vec<(String, Secret)>> {
        let session = self.session.as_ref().map(|token| token.expose().to_owned());
        let secret = self.secret.expose();
        let identity =
            aws_credential_types::Credentials::new(&self.id, secret, session, None, "hallpass")
                .into();
        let mut settings = SigningSettings::default();
        // In S3 the path is an object's key, so `//` and `..` must not be normalized.
        if request.service == "s3" {
            settings.percent_encoding_mode = PercentEncodingMode::Single;
            settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
            settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        }
        let params = SigningParams::builder()
            .identity(&identity)
            .region(request.region)
            .name(request.service)
            .time(now.try_into().ok()?)
            .settings(settings)
            .build()
            .ok()?;
        let headers = request.headers.iter().copied();
        let body = request
            .body
            .map_or(SignableBody::UnsignedPayload, SignableBody::Bytes);
        let signable = SignableRequest::new(request.method, request.url, headers, body).ok()?;
        let (added, _) = sign(signable, &params.into()).ok()?.into_parts();
        let header = |(name, value): (&str, &str)| match name {
            "authorization" => ("Authorization".to_owned(), Secret::new(value)),
            _ => (name.to_owned(), Secret::new(value)),
        };
        Some(added.headers().map(header).collect())
    }
}
