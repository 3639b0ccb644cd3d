//! What is signed, for which region, and when nothing is.

use jiff::{SignedDuration, Timestamp};
use wiremock::Request;

use super::servers::{Mock, Moto, Network, fetch, status};
use super::{Headers, authorization, bare, basic, get, headers, route, seconds_kept, set_all};
use crate::support::{Sandbox, snapshot};

const OBJECT: &str = "https://tools.s3.us-east-2.amazonaws.com/a";

fn with_key() -> Sandbox {
    let mut sandbox = bare();
    set_all(
        &mut sandbox,
        &[
            ("AWS_ACCESS_KEY_ID", "id"),
            ("AWS_SECRET_ACCESS_KEY", "secret"),
        ],
    );
    sandbox
}

fn region(sandbox: &Sandbox, host: &str) -> String {
    let signature = authorization(sandbox, &format!("https://{host}/a"));
    signature.split('/').nth(2).unwrap().to_owned()
}

#[test]
fn moto_takes_a_signature_for_its_own_url_and_no_other() {
    let objects = [
        ("a b", "a%20b"),
        ("a+b", "a%2Bb"),
        ("a+b", "a+b"),
        ("é/日本", "%C3%A9/%E6%97%A5%E6%9C%AC"),
        ("é/日本", "é/日本"),
        ("100%~(1)", "100%25~%281%29"),
        ("a//b", "a//b"),
        ("a b", "a%20b?response-content-type=text%2Fplain&a=#part"),
    ];
    let Some(moto) = Moto::start(&objects.map(|(key, _)| key)) else {
        return;
    };
    let mut sandbox = bare();
    moto.log_in(&mut sandbox);
    route(&sandbox, "127.0.0.1", "s3", "");
    let url = |path| moto.url(&format!("/tools/{path}"));
    for (key, path) in objects {
        let got = fetch(&url(path), &headers(&sandbox, &url(path)));
        assert_eq!(got, (200, key.to_owned()), "{path}");
    }
    let (one, other) = (url("a%20b"), url("a%2Bb"));
    assert_eq!(fetch(&one, &Headers::new()).0, 403);
    assert!(
        fetch(&other, &headers(&sandbox, &one))
            .1
            .contains("SignatureDoesNotMatch")
    );
    sandbox.set("AWS_SECRET_ACCESS_KEY", "another");
    assert!(
        fetch(&one, &headers(&sandbox, &one))
            .1
            .contains("SignatureDoesNotMatch")
    );
}

#[test]
fn the_region_is_the_routes_else_the_hosts_else_the_users() {
    let mut sandbox = with_key();
    let network = Network::around(&mut sandbox);
    let s3 =
        Mock::start(|_: &Request| status(403).insert_header("x-amz-bucket-region", "eu-north-1"));
    network.serve(&["tools.s3.amazonaws.com"], s3.address());
    sandbox.write(".aws/config", "[default]\nregion = ca-central-1");
    for (host, expected) in [
        ("tools.s3.eu-west-1.amazonaws.com", "eu-west-1"),
        ("s3.amazonaws.com", "us-east-1"),
        ("account.r2.cloudflarestorage.com", "auto"),
        ("tools.s3.amazonaws.com", "eu-north-1"),
        ("tools.s3.amazonaws.com", "eu-north-1"),
        ("silent.s3.amazonaws.com", "ca-central-1"),
    ] {
        assert_eq!(region(&sandbox, host), expected, "{host}");
    }
    let [lookup] = &s3.requests()[..] else {
        panic!("one lookup for a bucket")
    };
    assert!(lookup.method == "HEAD" && !lookup.headers.contains_key("authorization"));

    route(&sandbox, "store.example", "s3", "");
    sandbox.set("AWS_REGION", "sa-east-1");
    assert_eq!(region(&sandbox, "store.example"), "sa-east-1");
    route(&sandbox, "store.example", "s3", "region = 'garage'");
    assert_eq!(region(&sandbox, "store.example"), "garage");
}

#[test]
fn a_signature_is_kept_for_minutes_and_never_past_its_key() {
    let mut sandbox = with_key();
    assert!((120..=240).contains(&seconds_kept(&sandbox, OBJECT)));
    let soon = Timestamp::now() + SignedDuration::from_secs(180);
    sandbox.set("AWS_CREDENTIAL_EXPIRATION", soon.to_string());
    assert!((1..=120).contains(&seconds_kept(&sandbox, OBJECT)));
    sandbox.set("AWS_CREDENTIAL_EXPIRATION", "2001-01-01T00:00:00Z");
    assert_eq!(get(&sandbox, OBJECT).line(), "{}");
    route(&sandbox, "*.amazonaws.com", "s3", "");
    snapshot!(get(&sandbox, OBJECT).error(), @"bazel-credhelper: the credential from AWS_ACCESS_KEY_ID expired at [TIME]; renew it, or check this machine's clock");
}

#[test]
fn a_presigned_url_and_a_customers_server_get_no_signature() {
    let sandbox = with_key();
    for query in [
        "X-Amz-Date=1&X-Amz-Signature=0",
        "AWSAccessKeyId=a&Signature=0",
    ] {
        assert_eq!(get(&sandbox, &format!("{OBJECT}?{query}")).line(), "{}");
    }
    let balancer = "https://s3-1.us-east-2.elb.amazonaws.com/a";
    assert_eq!(get(&sandbox, balancer).line(), "{}");
    let entry = "machine s3-1.us-east-2.elb.amazonaws.com login me password pw";
    sandbox.write(".netrc", entry);
    assert_eq!(authorization(&sandbox, balancer), basic("me:pw"));
    route(&sandbox, "*.amazonaws.com", "s3", "");
    snapshot!(get(&sandbox, balancer).error(), @"bazel-credhelper: s3-1.us-east-2.elb.amazonaws.com is not one of S3's names, and may be anyone's server; give it a route of its own");
}

#[test]
fn a_roles_key_never_goes_to_r2() {
    let mut sandbox = with_key();
    set_all(
        &mut sandbox,
        &[
            ("AWS_ACCESS_KEY_ID", "ASIAROLE"),
            ("AWS_SESSION_TOKEN", "session"),
        ],
    );
    assert_eq!(
        get(&sandbox, "https://a.r2.cloudflarestorage.com/a").line(),
        "{}"
    );
    assert_eq!(headers(&sandbox, OBJECT)["x-amz-security-token"], "session");
}

#[test]
fn an_expired_sso_session_leaves_a_public_file_unsigned() {
    let sandbox = bare();
    let profile = "[default]\nsso_start_url = https://sso.example\nsso_region = us-east-2
sso_account_id = 1\nsso_role_name = reader";
    sandbox.write(".aws/config", profile);
    sandbox.script("aws", "echo 'The SSO session has expired' >&2; exit 255");
    for _ in ["asked", "remembered"] {
        assert_eq!(get(&sandbox, OBJECT).line(), "{}");
    }
    route(&sandbox, "*.amazonaws.com", "s3", "");
    assert!(get(&sandbox, OBJECT).error().contains("no current session"));
}
