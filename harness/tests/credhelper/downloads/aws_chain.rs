//! Where an AWS access key comes from, for S3 and for Google's federation.

use hallpass_harness::{Endpoint, Identity, SubjectSource, names};
use serde_json::{Value, json};
use wiremock::Request;

use super::servers::{Mock, Moto, fetch, field, header, status};
use super::{authorization, bare, counted, get, headers, route, runs, set_all};
use crate::support::{Run, Sandbox, harness, snapshot};

const OBJECT: &str = "https://tools.s3.us-east-2.amazonaws.com/a";
const AGENT_TOKEN: &str = "agent-token";

/// A container's agent that has `key`.
fn agent(sandbox: &mut Sandbox, mut key: Value) -> Mock {
    key["Token"] = key.as_object_mut().unwrap().remove("SessionToken").into();
    let mock = Mock::start(
        move |request: &Request| match header(request, "authorization") {
            AGENT_TOKEN if request.url.path() == "/task" => status(200).set_body_json(&key),
            _ => status(403),
        },
    );
    let file = sandbox.write("agent-token", format!("{AGENT_TOKEN}\n"));
    sandbox.set("AWS_CONTAINER_CREDENTIALS_FULL_URI", mock.url("/task"));
    sandbox.set("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", file);
    mock
}

fn key(id: &str) -> Value {
    json!({"Version": 1, "AccessKeyId": id, "SecretAccessKey": "secret"})
}

fn signer(sandbox: &Sandbox) -> String {
    let signature = authorization(sandbox, OBJECT);
    signature
        .split(['=', '/'])
        .nth(1)
        .unwrap_or("nobody")
        .to_owned()
}

fn use_instance(sandbox: &mut Sandbox, url: &str) {
    let variables = [
        ("AWS_EC2_METADATA_DISABLED", "false"),
        ("AWS_EC2_METADATA_SERVICE_ENDPOINT", url),
        ("AWS_METADATA_SERVICE_TIMEOUT", "8"),
    ];
    set_all(sandbox, &variables);
}

#[test]
fn moto_takes_the_key_of_every_link() {
    let Some(moto) = Moto::start(&["a"]) else {
        return;
    };
    let ([id, secret], role) = (moto.user(), moto.made["role"].as_str().unwrap());
    let url = moto.url("/tools/a");
    let mut sandbox = bare();
    sandbox.set("AWS_ENDPOINT_URL_STS", moto.url(""));
    let pair = format!("aws_access_key_id = \"{id}\"\r\naws_secret_access_key = {secret} # new");
    sandbox.write(
        ".aws/credentials",
        format!("\u{feff}[dev] # mine\r\n{pair}\r\n"),
    );
    let sso = "sso_session = work\nsso_account_id = 1\nsso_role_name = reader";
    let config = format!(
        "[profile process]\ns3 =\n  region = none\ncredential_process = keys 'a b'
[profile role]\nrole_arn = {role}\nsource_profile = dev
[profile own]\nrole_arn = {role}\nsource_profile = own\n{pair}
[profile stale]\n{sso}\n{pair}
[profile sso]\n{sso}\n[sso-session work]\nsso_region = us-east-1"
    );
    sandbox.write(".aws/config", config);
    for program in ["keys", "aws"] {
        counted(
            &sandbox,
            program,
            &format!("echo '{}'", moto.made["session"]),
        );
    }
    let download = |sandbox: &Sandbox| {
        let given = headers(sandbox, &url);
        assert_eq!(fetch(&url, &given), (200, "a".to_owned()), "{given:?}");
        given.get("x-amz-security-token").cloned()
    };
    for profile in ["dev", "process", "role", "own", "sso", "stale"] {
        route(
            &sandbox,
            "127.0.0.1",
            "s3",
            &format!("profile = '{profile}'"),
        );
        let session = download(&sandbox);
        assert_eq!(session.is_some(), profile != "dev", "{profile}");
        assert_eq!(download(&sandbox), session, "{profile}");
    }
    assert_eq!(runs(&sandbox, "keys"), ["a b"]);
    assert_eq!(
        runs(&sandbox, "aws"),
        ["sso", "stale"].map(|name| format!("configure export-credentials --profile {name}"))
    );

    route(&sandbox, "127.0.0.1", "s3", "");
    let _agent = agent(&mut sandbox, moto.made["session"].clone());
    let of_container = download(&sandbox);
    sandbox.set(
        "AWS_WEB_IDENTITY_TOKEN_FILE",
        sandbox.write("web-token", "a.b.c"),
    );
    sandbox.set("AWS_ROLE_ARN", role);
    moto.check_signatures(false);
    get(&sandbox, &url).success();
    moto.check_signatures(true);
    assert_ne!(download(&sandbox), of_container);
}

#[test]
fn each_link_comes_before_the_next() {
    let h = harness();
    let mut sandbox = bare();
    assert_eq!(signer(&sandbox), "nobody");
    use_instance(&mut sandbox, &h.url(""));
    for _ in 0..2 {
        assert_eq!(signer(&sandbox), "ASIAMOCKBUILDER00001");
    }
    assert_eq!(h.calls_to(Endpoint::Aws).len(), 3);
    assert_eq!(
        get(&sandbox, "https://a.r2.cloudflarestorage.com/a").line(),
        "{}"
    );

    let _agent = agent(&mut sandbox, key("container"));
    assert_eq!(signer(&sandbox), "container");

    let sts = Mock::start(|request: &Request| {
        match &*field(request, "WebIdentityToken").concat() {
        "stranger-token" => status(403).set_body_string(
            "<Error><Code>AccessDenied</Code><Message>Not stranger-token</Message></Error>",
        ),
        token => status(200).set_body_string(format!(
            "<Credentials><AccessKeyId>{token}</AccessKeyId><SecretAccessKey>s</SecretAccessKey>\
             <SessionToken>t</SessionToken><Expiration>2999-01-01T00:00:00Z</Expiration></Credentials>"
        )),
    }
    });
    sandbox
        .set("AWS_ENDPOINT_URL_STS", sts.url(""))
        .set("AWS_ROLE_ARN", "reader");
    sandbox.set(
        "AWS_WEB_IDENTITY_TOKEN_FILE",
        sandbox.write("web-token", "pod\n"),
    );
    assert_eq!(signer(&sandbox), "pod");
    sandbox.write("web-token", "stranger-token");
    snapshot!(get(&sandbox, OBJECT).error(), @"bazel-credhelper: STS refused the role reader: 403 AccessDenied Not [redacted]; check the role's trust policy");

    let profiles = ["default", "named"]
        .map(|name| format!("[{name}]\naws_access_key_id={name}\naws_secret_access_key=s\n"));
    sandbox.write(".aws/credentials", profiles.concat());
    sandbox.write("web-token", "pod");
    assert_eq!(signer(&sandbox), "pod");
    sandbox.unset("AWS_WEB_IDENTITY_TOKEN_FILE");
    assert_eq!(signer(&sandbox), "default");
    sandbox.set("AWS_PROFILE", "named");
    assert_eq!(signer(&sandbox), "named");
    set_all(
        &mut sandbox,
        &[
            ("AWS_ACCESS_KEY_ID", "variable"),
            ("AWS_SECRET_ACCESS_KEY", "s"),
        ],
    );
    assert_eq!(signer(&sandbox), "variable");
    route(&sandbox, "*.amazonaws.com", "s3", "profile = 'default'");
    assert_eq!(signer(&sandbox), "default");
}

#[test]
fn an_instance_without_a_role_is_asked_once() {
    let server = Mock::start(|_: &Request| status(404));
    let mut sandbox = bare();
    use_instance(&mut sandbox, &server.url("/"));
    for _ in 0..3 {
        assert_eq!(signer(&sandbox), "nobody");
    }
    assert_eq!(server.requests().len(), 2);
}

#[test]
fn a_broken_profile_is_named_and_never_passed_over() {
    let mut sandbox = bare();
    let _agent = agent(&mut sandbox, key("container"));
    sandbox.set("AWS_PROFILE", "a");
    route(&sandbox, "*.amazonaws.com", "s3", "");
    sandbox.script("old", r#"echo '{"AccessKeyId": "a", "SecretAccessKey": "hunter2", "Expiration": "2001-01-01T00:00:00Z"}'"#);
    sandbox.script("half", r#"echo '{"SecretAccessKey": "hunter2"}'"#);
    let errors = [
        "[profile b]",
        "[profile a]\nhunter2",
        "[profile a]\naws_secret_access_key = hunter2",
        "[profile a]\naws_access_key_id = a\n b\naws_secret_access_key = hunter2",
        "[profile a]\nrole_arn = r",
        "[profile a]\nrole_arn = r\nsource_profile = b\n[profile b]\nrole_arn = r\nsource_profile = a",
        "[profile a]\nrole_arn = r\ncredential_source = Environment",
        "[profile a]\ncredential_process = old",
        "[profile a]\ncredential_process = half",
    ]
    .map(|config| {
        sandbox.write(".aws/config", config);
        let error = get(&sandbox, OBJECT).error();
        error.split(';').next().unwrap().replace("bazel-credhelper: ", "")
    });
    snapshot!(errors.join("\n"), @r"
    the AWS profile `a` doesn't exist
    [HOME]/.aws/config: line 2 is not `name = value`
    the AWS profile `a` has only half of an access key
    the AWS access key's id or session token has a character that none has
    the AWS profile `a` needs one `source_profile`, or a `credential_source` that AWS knows
    the AWS profile `a` is its own `source_profile`
    the AWS profile `a` has a role whose source has no credentials
    the credential from the output of old expired at [TIME]
    the output of half: missing field `AccessKeyId` at line 1 column 30
    ");
}

#[test]
fn googles_federation_in_an_ecs_task_is_the_task_and_not_the_instance() {
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    sandbox.use_credentials(&h.external_account(SubjectSource::Aws).unwrap());
    // Google's own libraries don't read a profile, so it must not change who this is.
    sandbox.write(
        ".aws/credentials",
        "[default]\naws_access_key_id=a\naws_secret_access_key=b",
    );
    let role = h.aws_variables();
    let value = |name| role.get(name).unwrap().to_str().unwrap();
    let known = json!({
        "AccessKeyId": value("AWS_ACCESS_KEY_ID"),
        "SecretAccessKey": value("AWS_SECRET_ACCESS_KEY"),
        "SessionToken": value("AWS_SESSION_TOKEN"),
    });
    sandbox.set("AWS_REGION", value("AWS_REGION"));
    let task = agent(&mut sandbox, known);
    let token = sandbox.line("gcp-auth token").run().line();
    assert_eq!(h.token_owner(&token).unwrap(), names::AWS_ROLE);
    assert_eq!(task.requests().len(), 1);

    // Another task on this instance gets neither that token nor the instance's.
    let _other = agent(&mut sandbox, key("stranger"));
    let error = sandbox.line("gcp-auth token").run().error();
    assert!(
        error.contains("Google refused the token exchange"),
        "{error}"
    );
    assert!(h.calls_to(Endpoint::Aws).is_empty());
}

#[test]
fn googles_federation_in_an_eks_pod_is_the_pod_and_not_the_node() {
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    sandbox.use_credentials(&h.external_account(SubjectSource::Aws).unwrap());
    let role = h.aws_variables();
    let [id, secret, session, region] = [
        "AWS_ACCESS_KEY_ID",
        "AWS_SECRET_ACCESS_KEY",
        "AWS_SESSION_TOKEN",
        "AWS_REGION",
    ]
    .map(|name| role.get(name).unwrap().to_str().unwrap().to_owned());
    // Google's pool knows the role of the pod whose token is `trusted`, and no other.
    let sts = Mock::start(move |request: &Request| {
        let is_trusted = field(request, "WebIdentityToken") == ["trusted"];
        let id = if is_trusted { &id } else { "other" };
        status(200).set_body_string(format!(
            "<AccessKeyId>{id}</AccessKeyId><SecretAccessKey>{secret}</SecretAccessKey>\
             <SessionToken>{session}</SessionToken><Expiration>2999-01-01T00:00:00Z</Expiration>"
        ))
    });
    let token_file = sandbox.write("pod-token", "trusted");
    sandbox
        .set("AWS_REGION", region)
        .set("AWS_ENDPOINT_URL_STS", sts.url(""))
        .set("AWS_ROLE_ARN", "arn:aws:iam::1:role/pod")
        .set("AWS_WEB_IDENTITY_TOKEN_FILE", token_file);
    for _ in 0..2 {
        let token = sandbox.line("gcp-auth token").run().line();
        assert_eq!(h.token_owner(&token).unwrap(), names::AWS_ROLE);
    }
    assert_eq!(sts.requests().len(), 1);

    sandbox.write("pod-token", "another");
    let error = sandbox.line("gcp-auth token").run().error();
    assert!(error.contains("Google refused"), "{error}");
    assert!(h.calls_to(Endpoint::Aws).is_empty());
}

#[test]
fn an_sso_profile_says_what_is_wrong_with_the_aws_command() {
    let sandbox = bare();
    route(&sandbox, "*.amazonaws.com", "s3", "");
    let config = "[default]\nsso_session = work\nsso_account_id = 1\nsso_role_name = reader";
    sandbox.write(".aws/config", config);
    snapshot!(get(&sandbox, OBJECT).error(), @"bazel-credhelper: the AWS profile `default` needs version 2 of `aws`, and no `aws` is on PATH; install the latest AWS CLI");
    sandbox.script("aws", "echo 'aws: error: Invalid choice' >&2; exit 2");
    snapshot!(get(&sandbox, OBJECT).error(), @"bazel-credhelper: the AWS profile `default` needs version 2 of `aws`, and the `aws` on PATH is older; install the latest AWS CLI (this answer stands for a minute)");
}
