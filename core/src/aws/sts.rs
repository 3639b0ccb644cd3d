//! A role that is assumed at STS, with a web identity's token or with another key.

use std::fmt::{self, Display};
use std::path::Path;

use serde_json::json;
use url::Url;

use super::{Signed, Source};
use crate::cache::Key;
use crate::internal::http::{Request, send, unusable};
use crate::internal::text;
use crate::{Context, Error, ErrorKind, Result, Secret, redact, vars};

const GLOBAL_REGION: &str = "us-east-1";

pub struct Role {
    pub(super) arn: String,
    pub(super) session_name: Option<String>,
    pub(super) external_id: Option<String>,
    pub(super) region: Option<String>,
    pub(super) proof: Proof,
}

/// What shows STS who asks.
pub(super) enum Proof {
    WebIdentity(Secret),
    Key(Source),
}

impl Proof {
    pub(super) fn web_identity(path: &Path) -> Result<Self> {
        let token = text::read(path).map_err(|error| error.during("the web identity token"))?;
        Ok(Self::WebIdentity(Secret::new(token.trim())))
    }
}

impl Role {
    pub(super) fn from_vars(cx: &Context, region: Option<String>) -> Result<Option<Self>> {
        let Some(path) = cx.credential_path(vars::AWS_WEB_IDENTITY_FILE)? else {
            return Ok(None);
        };
        let arn = cx.var(vars::AWS_ROLE_ARN).ok_or_else(|| {
            let (file, arn) = (vars::AWS_WEB_IDENTITY_FILE, vars::AWS_ROLE_ARN);
            Error::invalid(
                format!("{file} is set, and {arn} isn't"),
                "set both or neither",
            )
        })?;
        Ok(Some(Self {
            arn,
            session_name: cx.var(vars::AWS_ROLE_SESSION_NAME),
            external_id: None,
            region,
            proof: Proof::web_identity(&path)?,
        }))
    }

    pub(super) fn identify(&self, cx: &Context, key: Key) -> Result<Key> {
        let key = key.with("sts", self.endpoint(cx)?.as_str());
        let key = (self.fields().iter()).fold(key, |key, (name, value)| key.with(name, value));
        match &self.proof {
            Proof::WebIdentity(token) => Ok(key.with("token", token.expose())),
            Proof::Key(source) => source.identify(cx, key),
        }
    }

    /// The role's key, as JSON.
    pub(super) fn assume(&self, cx: &Context) -> Result<Secret> {
        let (url, fields) = (self.endpoint(cx)?, self.fields());
        let (request, sent) = match &self.proof {
            Proof::WebIdentity(token) => {
                let request = Request::form(url, &fields, &[("WebIdentityToken", token)]);
                (request, Some(token.clone()))
            }
            Proof::Key(source) => {
                let key = source.access_key(cx)?;
                let mut form = form_urlencoded::Serializer::new(String::new());
                let body = form.extend_pairs(&fields).finish();
                let signed = Signed {
                    service: "sts",
                    region: self.region.as_deref().unwrap_or(GLOBAL_REGION),
                    method: "POST",
                    url: url.as_str(),
                    headers: &[("host", url.authority())],
                    body: Some(body.as_bytes()),
                };
                let headers = key.sign(cx, &signed)?;
                let request = headers.iter().fold(
                    Request::form(url, &fields, &[]),
                    |request, (name, value)| request.secret_header(name, value),
                );
                (request, key.session)
            }
        };
        let reply = send(cx, &request)?;
        let xml = reply.text()?;
        if reply.status() != 200 {
            let said = ["Code", "Message"].map(|name| element(&xml, name).unwrap_or_default());
            let said = redact::line(cx, &said.join(" "), sent.as_ref().map(Secret::expose));
            return Err(Error::new(
                ErrorKind::Refused,
                format!("STS refused {self}: {} {said}", reply.status()),
                "check the role's trust policy",
            ));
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

    fn fields(&self) -> Vec<(&str, &str)> {
        let action = match self.proof {
            Proof::WebIdentity(_) => "AssumeRoleWithWebIdentity",
            Proof::Key(_) => "AssumeRole",
        };
        let session_name = self.session_name.as_deref().unwrap_or("hallpass");
        let mut fields = vec![
            ("Action", action),
            ("Version", "2011-06-15"),
            ("RoleArn", &self.arn),
            ("RoleSessionName", session_name),
        ];
        fields.extend(self.external_id.as_deref().map(|id| ("ExternalId", id)));
        fields
    }

    fn endpoint(&self, cx: &Context) -> Result<Url> {
        for name in vars::AWS_STS_URL {
            if let Some(url) = cx.url(name)? {
                return Ok(url);
            }
        }
        let host = match &self.region {
            None => "sts.amazonaws.com".to_owned(),
            Some(region) => {
                super::check_region(region)?;
                let country = if region.starts_with("cn-") { ".cn" } else { "" };
                format!("sts.{region}.amazonaws.com{country}")
            }
        };
        Url::parse(&format!("https://{host}/"))
            .map_err(|_| Error::invalid(format!("{host} is not a host"), "check the AWS region"))
    }
}

impl Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the role {}", self.arn)
    }
}

/// The text of the first element with this name. Those that we read have no attributes or markup.
fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = xml.split_once(&format!("<{name}>"))?;
    Some(rest.split_once('<')?.0.trim())
}
