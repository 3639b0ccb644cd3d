//! A subject token from AWS: a signed `GetCallerIdentity` request, which Google replays.

use aws_sigv4::http_request::{SignableBody, SignableRequest, SigningSettings, sign};
use aws_sigv4::sign::v4::SigningParams;
use http::Method;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::json;
use url::Url;

use crate::cache::Key;
use crate::internal::http::{Reply, Request, send};
use crate::internal::lenient;
use crate::{Context, Error, Result, Secret, vars};

const VERIFICATION_URL: &str =
    "https://sts.{region}.amazonaws.com?Action=GetCallerIdentity&Version=2011-06-15";
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct AwsUrls {
    #[serde(deserialize_with = "lenient::optional_parsed")]
    region_url: Option<Url>,
    #[serde(deserialize_with = "lenient::optional_parsed")]
    imdsv2_session_token_url: Option<Url>,
    #[serde(deserialize_with = "lenient::optional_text")]
    regional_cred_verification_url: Option<String>,
}

pub(super) struct Aws {
    roles_url: Option<Url>,
    urls: AwsUrls,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct AwsKey {
    access_key_id: String,
    secret_access_key: Secret,
    token: Option<Secret>,
}

impl Aws {
    pub(super) fn new(environment: &str, roles_url: Option<Url>, urls: AwsUrls) -> Result<Self> {
        match environment {
            "aws1" => Ok(Self { roles_url, urls }),
            other => Err(Error::invalid(
                format!("the `environment_id` `{other}` isn't supported"),
                "use aws1",
            )),
        }
    }

    pub(super) fn identify(cx: &Context, key: Key) -> Key {
        match AwsKey::from_vars(cx) {
            Some(aws) => key
                .with("aws", aws.access_key_id)
                .with("secret", aws.secret_access_key.expose()),
            None => key.with_machine(),
        }
    }

    pub(super) fn token(&self, cx: &Context, audience: &str) -> Result<Secret> {
        let region = vars::AWS_REGION.iter().find_map(|name| cx.var(name));
        let key = AwsKey::from_vars(cx);
        // With both in the environment there may be no metadata server, as on Lambda.
        let session = match &self.urls.imdsv2_session_token_url {
            Some(url) if region.is_none() || key.is_none() => {
                let request = Request::new(Method::PUT, url.clone());
                let request = request.header("x-aws-ec2-metadata-token-ttl-seconds", "300");
                Some(Secret::new(ask(cx, request, None)?.text()?.trim()))
            }
            _ => None,
        };
        let get = |url: &Url| ask(cx, Request::get(url.clone()), session.as_ref());

        let region = match region {
            Some(region) => region,
            None => {
                let url = self
                    .urls
                    .region_url
                    .as_ref()
                    .ok_or_else(|| lacks("region_url", vars::AWS_REGION[0]))?;
                // The server gives the zone, such as `us-east-2b`.
                let mut zone = get(url)?.text()?.trim().to_owned();
                zone.pop();
                zone
            }
        };
        let key = match key {
            Some(key) => key,
            None => {
                let mut url = self
                    .roles_url
                    .clone()
                    .ok_or_else(|| lacks("url", vars::AWS_ACCESS_KEY_ID))?;
                let role = get(&url)?.text()?;
                url.set_path(&format!(
                    "{}/{}",
                    url.path().trim_end_matches('/'),
                    role.trim()
                ));
                get(&url)?.json()?
            }
        };
        self.signed_request(cx, &key, &region, audience)
            .ok_or_else(|| {
                let next_step = "check the AWS region and `regional_cred_verification_url`";
                Error::invalid("can't sign the request to AWS", next_step)
            })
    }

    fn signed_request(
        &self,
        cx: &Context,
        key: &AwsKey,
        region: &str,
        audience: &str,
    ) -> Option<Secret> {
        if region.is_empty()
            || !region
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b == b'-')
        {
            return None;
        }
        let template = self
            .urls
            .regional_cred_verification_url
            .as_deref()
            .unwrap_or(VERIFICATION_URL);
        let address = template.replace("{region}", region);
        let url = Url::parse(&address).ok()?;
        let session = key.token.as_ref().map(|token| token.expose().to_owned());
        let identity = aws_credential_types::Credentials::new(
            &key.access_key_id,
            key.secret_access_key.expose(),
            session,
            None,
            "hallpass",
        )
        .into();
        let params = SigningParams::builder()
            .identity(&identity)
            .region(region)
            .name("sts")
            .time(cx.now().try_into().ok()?)
            .settings(SigningSettings::default())
            .build()
            .ok()?;
        let headers = [
            ("host", url.authority()),
            ("x-goog-cloud-target-resource", audience),
        ];
        let request = SignableRequest::new(
            "POST",
            url.as_str(),
            headers.into_iter(),
            SignableBody::Bytes(&[]),
        )
        .ok()?;
        let (added, _) = sign(request, &params.into()).ok()?.into_parts();

        let headers = headers.into_iter().chain(added.headers()).map(|(name, value)| {
            json!({"key": if name == "authorization" { "Authorization" } else { name }, "value": value})
        });
        let described =
            json!({"url": address, "method": "POST", "headers": headers.collect::<Vec<_>>()});
        Some(Secret::new(
            utf8_percent_encode(&described.to_string(), RESERVED).to_string(),
        ))
    }
}

impl AwsKey {
    fn from_vars(cx: &Context) -> Option<Self> {
        Some(Self {
            access_key_id: cx.var(vars::AWS_ACCESS_KEY_ID)?,
            secret_access_key: Secret::new(cx.var(vars::AWS_SECRET_ACCESS_KEY)?),
            token: cx.var(vars::AWS_SESSION_TOKEN).map(Secret::new),
        })
    }
}

fn ask(cx: &Context, mut request: Request, session: Option<&Secret>) -> Result<Reply> {
    if let Some(session) = session {
        request = request.secret_header("x-aws-ec2-metadata-token", session);
    }
    send(cx, &request)?
        .success("check that this AWS machine has a role, and whether it requires IMDSv2")
}

fn lacks(field: &str, variable: &str) -> Error {
    Error::invalid(
        format!("`credential_source` has no `{field}`"),
        format!("add it, or set {variable}"),
    )
}
