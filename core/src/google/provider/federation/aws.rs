//! Makes a subject token from AWS credentials. The token is a signed `GetCallerIdentity` request,
//! which Google sends to AWS to learn who signed it.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::json;
use url::Url;

use crate::aws::{self, AccessKey, MetadataSession, Signed, Source};
use crate::cache::Key;
use crate::internal::lenient;
use crate::{Context, Error, Result, Secret, vars};

const VERIFICATION_URL: &str =
    "https://sts.{region}.amazonaws.com?Action=GetCallerIdentity&Version=2011-06-15";
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');

/// The AWS-specific fields of `credential_source`.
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

/// An AWS `credential_source`. `roles_url` is where the metadata server lists the instance's role.
pub(super) struct Aws {
    roles_url: Option<Url>,
    urls: AwsUrls,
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

    /// Adds the AWS identity to a cache key. An instance's role is identified by the machine.
    pub(super) fn identify(cx: &Context, key: Key) -> Result<Key> {
        match Source::of_workload(cx)? {
            Some(source) => source.identify(cx, key),
            None => Ok(key.with_machine()),
        }
    }

    pub(super) fn token(&self, cx: &Context, audience: &str) -> Result<Secret> {
        let (region, source) = (aws::region(cx), Source::of_workload(cx)?);
        // With both a region and a key source, skip the metadata server. Lambda and Fargate have
        // none.
        let session_url = self.urls.imdsv2_session_token_url.as_ref();
        let instance = MetadataSession::open(
            cx,
            session_url.filter(|_| region.is_none() || source.is_none()),
        )?;
        let region = match (region, &self.urls.region_url) {
            (Some(region), _) => region,
            (None, Some(url)) => {
                // The server gives the availability zone, such as `us-east-2b`. Drop its last
                // letter.
                let mut zone = instance.get(cx, url)?;
                zone.pop();
                zone
            }
            (None, None) => return Err(lacks("region_url", vars::AWS_REGION[0])),
        };
        let key = match (source, &self.roles_url) {
            (Some(source), _) => source.access_key(cx)?,
            (None, Some(url)) => AccessKey::parse(&instance.role(cx, url)?, "the instance's role")?,
            (None, None) => return Err(lacks("url", vars::AWS_ACCESS_KEY_ID)),
        };
        self.signed_request(cx, &key, &region, audience)
    }

    fn signed_request(
        &self,
        cx: &Context,
        key: &AccessKey,
        region: &str,
        audience: &str,
    ) -> Result<Secret> {
        aws::check_region(region)?;
        let template = self.urls.regional_cred_verification_url.as_deref();
        let address = template
            .unwrap_or(VERIFICATION_URL)
            .replace("{region}", region);
        let url = Url::parse(&address).map_err(|_| {
            Error::invalid(
                "`regional_cred_verification_url` is not a URL",
                "correct it",
            )
        })?;
        let headers = [
            ("host", url.authority()),
            ("x-goog-cloud-target-resource", audience),
        ];
        let request = Signed {
            service: "sts",
            region,
            method: "POST",
            url: url.as_str(),
            headers: &headers,
            body: Some(&[]),
        };
        let added = key.sign(cx, &request)?;
        let added = added.iter().map(|(name, value)| (&**name, value.expose()));
        let headers: Vec<_> = (headers.into_iter().chain(added))
            .map(|(name, value)| json!({"key": name, "value": value}))
            .collect();
        let described = json!({"url": address, "method": "POST", "headers": headers}).to_string();
        Ok(Secret::new(
            utf8_percent_encode(&described, RESERVED).to_string(),
        ))
    }
}

fn lacks(field: &str, variable: &str) -> Error {
    Error::invalid(
        format!("`credential_source` has no `{field}`"),
        format!("add it, or set {variable}"),
    )
}
