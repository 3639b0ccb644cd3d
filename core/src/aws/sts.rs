//! Assumes a role at AWS's Security Token Service (STS).

use std::fmt::{self, Display};

use serde_json::json;

use super::access_key::{AccessKey, Signed};
use super::endpoint::StsEndpoint;
use crate::cache::Key;
use crate::internal::http::{Request, send, unusable};
use crate::internal::pem::Pem;
use crate::{Context, Error, ErrorKind, Result, Secret, redact};

/// A role, with the settings for assuming it.
pub(super) struct Role {
    pub(super) arn: String,
    pub(super) session_name: Option<String>,
    pub(super) external_id: Option<String>,
    pub(super) duration_seconds: Option<u32>,
    pub(super) endpoint: StsEndpoint,
}

/// How the caller proves its identity to STS.
#[derive(Clone, Copy)]
pub(super) enum Caller<'a> {
    /// It sends an OIDC token.
    WebIdentity(&'a Secret),
    /// It signs the request.
    Key(&'a AccessKey),
}

impl Role {
    /// Adds the endpoint and the request's parameters to a cache key.
    pub(super) fn identify(&self, key: Key, is_web_identity: bool) -> Key {
        let key = key.with("sts", self.endpoint.url.as_str());
        let parameters = self.parameters(is_web_identity);
        (parameters.iter()).fold(key, |key, (name, value)| key.with(name, value))
    }

    /// A temporary key for the role, as the JSON that [`AccessKey::parse`] reads.
    pub(super) fn assume(&self, cx: &Context, caller: Caller) -> Result<Secret> {
        let reply = send(cx, &self.request(cx, caller)?)?;
        let xml = reply.text()?;
        if reply.status() != 200 {
            return Err(self.refusal(cx, caller, reply.status(), &xml));
        }
        let field = |name| {
            element(&xml, name).ok_or_else(|| unusable(format!("{} has no {name}", reply.origin())))
        };
        let key = json!({
            "AccessKeyId": field("AccessKeyId")?,
            "SecretAccessKey": field("SecretAccessKey")?,
            "SessionToken": field("SessionToken")?,
            "Expiration": field("Expiration")?,
        });
        Ok(Secret::new(key.to_string()))
    }

    fn request(&self, cx: &Context, caller: Caller) -> Result<Request> {
        let url = &self.endpoint.url;
        let parameters = self.parameters(matches!(caller, Caller::WebIdentity(_)));
        let fields: Vec<_> = parameters
            .iter()
            .map(|(name, value)| (*name, &**value))
            .collect();
        let request = match caller {
            Caller::WebIdentity(token) => {
                Request::form(url.clone(), &fields, &[("WebIdentityToken", token)])
            }
            Caller::Key(key) => {
                let mut form = form_urlencoded::Serializer::new(String::new());
                let body = form.extend_pairs(&fields).finish();
                let signed = Signed {
                    service: "sts",
                    region: &self.endpoint.region,
                    method: "POST",
                    url: url.as_str(),
                    headers: &[("host", url.authority())],
                    body: Some(body.as_bytes()),
                };
                key.sign(cx, &signed)?.iter().fold(
                    Request::form(url.clone(), &fields, &[]),
                    |request, (name, value)| request.secret_header(name, value),
                )
            }
        };
        Ok(match &self.endpoint.ca_bundle {
            Some(path) if url.scheme() == "https" => {
                let origin = format!("{} (AWS's CA bundle)", path.display());
                request.trusting(Pem::read(path, origin)?.into_text())
            }
            _ => request,
        })
    }

    fn parameters(&self, is_web_identity: bool) -> Vec<(&'static str, String)> {
        let action = match is_web_identity {
            true => "AssumeRoleWithWebIdentity",
            false => "AssumeRole",
        };
        let session_name = self.session_name.as_deref().unwrap_or("hallpass");
        let mut parameters = vec![
            ("Action", action.to_owned()),
            ("Version", "2011-06-15".to_owned()),
            ("RoleArn", self.arn.clone()),
            ("RoleSessionName", session_name.to_owned()),
        ];
        parameters.extend(self.external_id.clone().map(|id| ("ExternalId", id)));
        parameters.extend(
            self.duration_seconds
                .map(|s| ("DurationSeconds", s.to_string())),
        );
        parameters
    }

    fn refusal(&self, cx: &Context, caller: Caller, status: u16, xml: &str) -> Error {
        let sent = match caller {
            Caller::WebIdentity(token) => Some(token),
            Caller::Key(key) => key.session.as_ref(),
        };
        let [code, message] =
            ["Code", "Message"].map(|name| element(xml, name).unwrap_or_default());
        let said = redact::line(cx, &format!("{code} {message}"), sent.map(Secret::expose));
        let (kind, next_step) = match code.starts_with("ExpiredToken") {
            true => (
                ErrorKind::Expired,
                "renew the credentials that it is assumed with",
            ),
            false => (ErrorKind::Refused, "check the role's trust policy"),
        };
        Error::new(
            kind,
            format!("STS refused {self}: {status} {said}"),
            next_step,
        )
    }
}

impl Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the role {}", self.arn)
    }
}

/// The text of the first XML element with this name. Those that are read here have no attributes
/// and no children.
fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = xml.split_once(&format!("<{name}>"))?;
    Some(rest.split_once('<')?.0.trim())
}
