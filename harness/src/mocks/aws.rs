//! AWS: the instance metadata service (IMDSv2), and the check of a signed `GetCallerIdentity`.

use std::collections::{BTreeMap, HashSet};

use aws_lc_rs::hmac;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::names;
use crate::plumbing::clock::{now, rfc3339};
use crate::plumbing::{Answer, Issued, Reply, Request};

pub(crate) const REGION: &str = "us-east-2";
pub(crate) const ACCESS_KEY_ID: &str = "ASIAMOCKBUILDER00001";
const QUERY: &str = "Action=GetCallerIdentity&Version=2011-06-15";

/// The machine's role credentials, and the IMDSv2 sessions that may read them.
pub(crate) struct Aws {
    pub(crate) secret_key: String,
    pub(crate) session_token: String,
    sessions: HashSet<String>,
    issued: Issued,
}

impl Aws {
    pub(crate) fn new(issued: Issued) -> Self {
        Self {
            secret_key: issued.secret(""),
            session_token: issued.secret(""),
            sessions: HashSet::new(),
            issued,
        }
    }

    /// The `credential_source` of a credential file.
    pub(crate) fn source(base: &str) -> Value {
        // This URL is only signed, never called. Go's library takes the service from the host's
        // first label.
        let sts = base.replace("127.0.0.1", "sts.localhost");
        json!({
            "environment_id": "aws1",
            "region_url": format!("{base}/latest/meta-data/placement/availability-zone"),
            "url": format!("{base}/latest/meta-data/iam/security-credentials"),
            "imdsv2_session_token_url": format!("{base}/latest/api/token"),
            "regional_cred_verification_url": format!("{sts}/{{region}}?{QUERY}"),
        })
    }

    /// Whether `token` describes a fresh request that the role signed for `audience`.
    pub(crate) fn signed(&self, token: &str, audience: &str) -> bool {
        self.verify(token, audience).unwrap_or(false)
    }

    fn verify(&self, token: &str, audience: &str) -> Option<bool> {
        // Go writes a space as a plus, as in a form.
        let token = token.replace('+', " ");
        let request: Value =
            serde_json::from_str(&percent_decode_str(&token).decode_utf8().ok()?).ok()?;
        let url = url::Url::parse(request["url"].as_str()?).ok()?;
        let mut headers = BTreeMap::new();
        for header in request["headers"].as_array()? {
            headers.insert(
                header["key"].as_str()?.to_lowercase(),
                header["value"].as_str()?,
            );
        }
        let fields = headers
            .get("authorization")?
            .strip_prefix("AWS4-HMAC-SHA256 ")?;
        let field = |name| {
            fields
                .split(',')
                .find_map(|field| field.trim().strip_prefix(name))
        };
        let (signed_names, time) = (field("SignedHeaders=")?, *headers.get("x-amz-date")?);
        let scope = format!("{}/{REGION}/sts/aws4_request", time.get(..8)?);

        let line = |name| Some(format!("{name}:{}\n", headers.get(name)?.trim()));
        let lines: String = signed_names.split(';').map(line).collect::<Option<_>>()?;
        let hash = |text: &str| hex::encode(Sha256::digest(text));
        let canonical = format!(
            "POST\n{}\n{QUERY}\n{lines}\n{signed_names}\n{}",
            url.path(),
            hash("")
        );
        let to_sign = format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{}", hash(&canonical));
        let first_key = format!("AWS4{}", self.secret_key).into_bytes();
        let signature = scope
            .split('/')
            .chain([to_sign.as_str()])
            .fold(first_key, |key, part| {
                hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes())
                    .as_ref()
                    .to_vec()
            });

        let signed_at = jiff::civil::DateTime::strptime("%Y%m%dT%H%M%SZ", time).ok()?;
        let signed_at = jiff::tz::Offset::UTC
            .to_timestamp(signed_at)
            .ok()?
            .as_second();
        let covers = |name: &&str| signed_names.split(';').any(|signed| signed == *name);
        Some(
            request["method"] == "POST"
                && url.query() == Some(QUERY)
                && ["host", "x-amz-date"].iter().all(covers)
                && (now() - signed_at).abs() <= 15 * 60
                && *headers.get("host")? == url.authority()
                && *headers.get("x-goog-cloud-target-resource")? == audience
                && *headers.get("x-amz-security-token")? == self.session_token
                && field("Credential=")? == format!("{ACCESS_KEY_ID}/{scope}")
                && field("Signature=")? == hex::encode(signature),
        )
    }
}

pub(crate) fn metadata(aws: &mut Aws, request: &mut Request) -> Answer {
    if request.call.path == "/latest/api/token" {
        request.expect("PUT")?;
        let seconds = request.header("x-aws-ec2-metadata-token-ttl-seconds");
        if !seconds
            .and_then(|s| s.parse().ok())
            .is_some_and(|s: u32| (1..=21_600).contains(&s))
        {
            return Err(Reply::text(400, "Bad Request"));
        }
        let session = aws.issued.secret("imds-mock-");
        aws.sessions.insert(session.clone());
        return Ok(Reply::text(200, session));
    }
    request.expect("GET")?;
    if !request
        .header("x-aws-ec2-metadata-token")
        .is_some_and(|s| aws.sessions.contains(s))
    {
        return Err(Reply::text(401, "Unauthorized"));
    }
    request.call.caller = Some(names::AWS_ROLE.to_owned());
    match request
        .call
        .path
        .trim_end_matches('/')
        .strip_prefix("/latest/meta-data/")
    {
        Some("placement/availability-zone") => Ok(Reply::text(200, format!("{REGION}b"))),
        Some("iam/security-credentials") => Ok(Reply::text(200, "builder")),
        Some("iam/security-credentials/builder") => Ok(Reply::json(
            200,
            &json!({
                "Code": "Success",
                "Type": "AWS-HMAC",
                "AccessKeyId": ACCESS_KEY_ID,
                "SecretAccessKey": aws.secret_key,
                "Token": aws.session_token,
                "Expiration": rfc3339(now() + 3600),
            }),
        )),
        _ => Err(Reply::not_found()),
    }
}
