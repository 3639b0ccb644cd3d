//! Mocks of the services that give out AWS keys. Each key's id says how it was obtained.

use serde_json::json;
use wiremock::{Request, ResponseTemplate};

use super::super::servers::{field, header, status};

/// The names at which the mocks are served over HTTPS.
pub(super) const HOSTS: [&str; 15] = [
    "portal.sso.us-east-1.amazonaws.com",
    "sts.amazonaws.com",
    "sts.us-east-1.amazonaws.com",
    "sts.us-east-2.amazonaws.com",
    "sts.eu-west-1.amazonaws.com",
    "sts-fips.us-east-2.amazonaws.com",
    "sts.us-east-2.api.aws",
    "sts-fips.us-east-2.api.aws",
    "sts.cn-north-1.amazonaws.com.cn",
    "sts.cn-northwest-1.amazonaws.com.cn",
    "sts.us-gov-west-1.amazonaws.com",
    "sts.us-iso-east-1.c2s.ic.gov",
    "sts.eusc-de-east-1.amazonaws.eu",
    "one.example",
    "two.example",
];
const EXPIRY: &str = "2999-01-01T00:00:00Z";
/// The session token of every key that a mock issues.
const ISSUED: &str = "issued";

/// Describes a key: its id and any session token, or for a role's key, how the role was assumed.
pub(super) fn describe(id: &str, token: Option<&str>) -> String {
    match (
        id.strip_prefix("ASIA"),
        token.filter(|token| !token.is_empty()),
    ) {
        (Some(description), Some(ISSUED)) => {
            String::from_utf8(hex::decode(description).unwrap()).unwrap()
        }
        (_, Some(token)) => format!("{id}+{token}"),
        (_, None) => id.to_owned(),
    }
}

/// The key id and the region in a Signature Version 4 `Authorization` header.
pub(super) fn signer(authorization: &str) -> Option<(&str, &str)> {
    let mut scope = authorization.split_once("Credential=")?.1.split('/');
    scope.next().zip(scope.nth(1))
}

fn key_id(description: &str) -> String {
    format!("ASIA{}", hex::encode(description))
}

fn key(description: &str) -> ResponseTemplate {
    status(200).set_body_json(json!({
        "AccessKeyId": key_id(description),
        "SecretAccessKey": "secret",
        "Token": ISSUED,
        "Expiration": EXPIRY,
    }))
}

/// A container's agent at `/task`, an instance metadata server at the root and one without IMDSv2
/// at `/v1-only`, the SSO portal, and STS.
pub(super) fn answer(request: &Request) -> ResponseTemplate {
    let path = request.url.path();
    let v1_path = path.strip_prefix("/v1-only");
    let has_session = header(request, "x-aws-ec2-metadata-token") == "session";
    match (request.method.as_str(), v1_path.unwrap_or(path)) {
        ("POST", "/") => sts(request),
        ("GET", "/task") => match header(request, "authorization") {
            "" => key("container"),
            token => key(&format!("container for {token}")),
        },
        ("GET", "/federation/credentials") => status(200).set_body_json(json!({
            "roleCredentials": {
                "accessKeyId": "sso",
                "secretAccessKey": "secret",
                "sessionToken": "t",
                "expiration": 32_000_000_000_000_u64,
            }
        })),
        ("PUT", "/latest/api/token") if v1_path.is_none() => status(200).set_body_string("session"),
        ("GET", _) if v1_path.is_none() && !has_session => status(401),
        ("GET", "/latest/meta-data/iam/security-credentials/") => {
            status(200).set_body_string("node")
        }
        ("GET", "/latest/meta-data/iam/security-credentials/node") => key("instance"),
        _ => status(403),
    }
}

/// Grants any role in its own partition. moto checks the signatures in another test.
fn sts(request: &Request) -> ResponseTemplate {
    let get = |name| field(request, name).concat();
    let (action, arn, host) = (get("Action"), get("RoleArn"), header(request, "host"));
    let partitions = [
        (".cn-", "aws-cn"),
        (".us-gov-", "aws-us-gov"),
        (".us-iso-", "aws-iso"),
        (".eusc-", "aws-eusc"),
    ];
    let partition = partitions.iter().find(|(region, _)| host.contains(region));
    let prefix = format!(
        "arn:{}:iam::1:role/",
        partition.map_or("aws", |found| found.1)
    );
    let is_too_short = get("DurationSeconds").parse().is_ok_and(|s: u32| s < 900);
    let Some(role) = arn.strip_prefix(&prefix).filter(|_| !is_too_short) else {
        let error = "<ErrorResponse><Error><Code>AccessDenied</Code></Error></ErrorResponse>";
        return status(403).set_body_string(error);
    };
    let caller = match signer(header(request, "authorization")) {
        Some((id, region)) => {
            let key = describe(id, Some(header(request, "x-amz-security-token")));
            format!("{key}, {region}")
        }
        None => get("WebIdentityToken").trim().to_owned(),
    };
    let mut description = format!("{role}({caller}) at {}", host.replace(".amazonaws.com", ""));
    for name in ["RoleSessionName", "ExternalId", "DurationSeconds"] {
        let value = get(name);
        // Each client has a default session name of its own.
        if !value.is_empty() && value != "hallpass" && !value.starts_with("botocore-session-") {
            description += &format!(" {name}={value}");
        }
    }
    status(200).set_body_string(format!(
        "<{action}Response><{action}Result><Credentials><AccessKeyId>{}</AccessKeyId>\
         <SecretAccessKey>secret</SecretAccessKey><SessionToken>{ISSUED}</SessionToken>\
         <Expiration>{EXPIRY}</Expiration></Credentials></{action}Result></{action}Response>",
        key_id(&description)
    ))
}
