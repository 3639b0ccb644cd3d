//! The helper and the real botocore each look for AWS credentials in every set-up of `setups.toml`.
//! They must find the same ones, apart from the differences that the manual lists.

mod services;

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use serde_json::{Value, json};

use super::servers::{Mock, Network};
use super::{bare, get, route};
use crate::support::{
    Authority, Run, Sandbox, in_loopback_namespace, manual, repository, tool, tools_folder,
};

/// One row of `setups.toml`, which explains the fields.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Setup {
    vars: String,
    config: String,
    credentials: String,
    route_profile: Option<String>,
    both: Option<String>,
    differs: Option<String>,
    ours: Option<String>,
    botocore: Option<String>,
}

impl Setup {
    /// A home folder and variables for this set-up, which reach the network as `outer` does.
    fn prepare(&self, outer: &Sandbox, mock: &Mock) -> Sandbox {
        let mut sandbox = bare();
        let places = [
            ("{mock}", mock.url("")),
            ("{outer}", outer.home().display().to_string()),
            ("{home}", sandbox.home().display().to_string()),
        ];
        let fill = |text: &str| {
            (places.iter()).fold(text.to_owned(), |text, (name, value)| {
                text.replace(name, value)
            })
        };
        sandbox
            .set("HTTPS_PROXY", outer.var("HTTPS_PROXY"))
            .set("SSL_CERT_FILE", outer.path("ca.pem"))
            .set("REQUESTS_CA_BUNDLE", outer.path("ca.pem"))
            .set(
                "PATH",
                outer.path("bin").display().to_string() + ":" + &fill("{home}/bin"),
            )
            .set("AWS_METADATA_SERVICE_TIMEOUT", "8")
            .set("AWS_MAX_ATTEMPTS", "1");
        for pair in self.vars.split_whitespace().flat_map(variables) {
            let (name, value) = pair.split_once('=').unwrap();
            sandbox.set(name, fill(value));
        }
        for (name, text) in [("config", &self.config), ("credentials", &self.credentials)] {
            let lines: Vec<_> = text.split(" | ").map(line).collect();
            sandbox.write(format!(".aws/{name}"), fill(&lines.join("\n")));
        }
        sandbox.write("elsewhere", format!("[default]\n{}", line("KEY elsewhere")));
        let profile = self
            .route_profile
            .as_ref()
            .map(|name| format!("profile = '{name}'"));
        route(
            &sandbox,
            "*.amazonaws.com",
            "s3",
            &profile.unwrap_or_default(),
        );
        sandbox
    }
}

/// Expands an abbreviation in `vars`.
fn variables(word: &str) -> Vec<&str> {
    match word {
        "KEY" => vec!["AWS_ACCESS_KEY_ID=env", "AWS_SECRET_ACCESS_KEY=secret"],
        "WEB" => vec![
            "AWS_WEB_IDENTITY_TOKEN_FILE={outer}/pod-token",
            "AWS_ROLE_ARN=arn:aws:iam::1:role/pod",
        ],
        "TASK" => vec!["AWS_CONTAINER_CREDENTIALS_FULL_URI={mock}/task"],
        "EC2" => vec![
            "AWS_EC2_METADATA_DISABLED=false",
            "AWS_EC2_METADATA_SERVICE_ENDPOINT={mock}",
        ],
        _ => vec![word],
    }
}

/// Expands an abbreviation in `config` or `credentials`.
fn line(text: &str) -> String {
    match text.split_once(' ').unwrap_or((text, "")) {
        ("KEY", id) => format!("aws_access_key_id = {id}\naws_secret_access_key = secret"),
        ("ROLE", name) => format!("role_arn = arn:aws:iam::1:role/{name}"),
        ("PROCESS", rest) => format!("credential_process = print-key {rest}"),
        ("TOKEN", "") => "web_identity_token_file = {outer}/file-token".to_owned(),
        ("PORTAL", "") => {
            "sso_start_url = https://sso.example/start\nsso_region = us-east-1".into()
        }
        ("ACCOUNT", "") => "sso_account_id = 1\nsso_role_name = reader".to_owned(),
        _ => text.to_owned(),
    }
}

fn found_by_helper(sandbox: &Sandbox) -> (String, String) {
    let ran = get(sandbox, "https://tools.s3.us-east-2.amazonaws.com/a");
    let reply: Value = serde_json::from_str(&ran.stdout).unwrap_or_default();
    let header = |name: &str| reply["headers"][name][0].as_str();
    let found = match header("Authorization").and_then(services::signer) {
        Some((id, _)) => services::describe(id, header("x-amz-security-token")),
        None if ran.code == Some(0) || ran.stderr.contains("found no AWS") => "none".to_owned(),
        None => "fails".to_owned(),
    };
    (found, ran.stderr)
}

fn found_by_botocore(result: &Value) -> String {
    match result["id"].as_str() {
        Some(id) => services::describe(id, result["token"].as_str()),
        None => result["found"].as_str().unwrap().to_owned(),
    }
}

/// The files and programs that the set-ups share.
fn install_fixtures(outer: &Sandbox) {
    for name in ["pod-token", "file-token", "agent-token"] {
        outer.write(name, name);
    }
    Authority::new(outer, "other-ca");
    // `print-key ID [FIELDS]`
    let fields = r#"${2-\"Version\": 1,}"#;
    let print =
        format!(r#"echo "{{{fields} \"AccessKeyId\": \"$1\", \"SecretAccessKey\": \"s\"}}""#);
    outer.script("print-key", &print);
    // botocore has its own SSO client, which gets this same key from the mock portal.
    outer.script("aws", r#"print-key sso '"SessionToken": "t",'"#);
}

#[test]
fn the_helper_finds_the_credentials_that_botocore_finds() {
    // moto's environment has botocore.
    if tool("moto_server").is_none() || !in_loopback_namespace() {
        return;
    }
    let mut outer = Sandbox::empty();
    let folder = repository().join("harness/tests/credhelper/downloads/botocore");
    let setups: BTreeMap<String, Setup> =
        toml::from_str(&outer.read(folder.join("setups.toml"))).unwrap();
    let (network, mock) = (Network::around(&mut outer), Mock::start(services::answer));
    network.serve(&services::HOSTS, mock.address());
    install_fixtures(&outer);
    let sandboxes: Vec<_> = setups
        .values()
        .map(|setup| setup.prepare(&outer, &mock))
        .collect();

    let input = setups.values().zip(&sandboxes).map(|(setup, sandbox)| {
        let command = sandbox.command("any");
        let variables: BTreeMap<_, _> = (command.get_envs())
            .map(|(name, value)| (name.to_str().unwrap(), value.unwrap().to_str()))
            .collect();
        json!({"variables": variables, "profile": setup.route_profile})
    });
    let mut python = outer.command(tools_folder().join("python/moto/bin/python"));
    python.arg(folder.join("resolve.py"));
    let results = python.run_with(Value::from_iter(input).to_string()).json();

    let mut faults = Vec::new();
    for (index, (name, setup)) in setups.iter().enumerate() {
        let (ours, said) = found_by_helper(&sandboxes[index]);
        let theirs = found_by_botocore(&results[index]);
        assert_eq!(
            setup.differs.is_some(),
            setup.ours != setup.botocore,
            "{name}"
        );
        let expected =
            [&setup.ours, &setup.botocore].map(|own| own.as_ref().or(setup.both.as_ref()));
        if expected != [Some(&ours), Some(&theirs)] {
            let why = &results[index]["why"];
            faults.push(format!(
                "{name}\n  ours: {ours} {said}\n  botocore: {theirs} {why}"
            ));
        }
    }
    assert!(
        faults.is_empty(),
        "{} of {}:\n{}",
        faults.len(),
        setups.len(),
        faults.join("\n")
    );

    let tested: BTreeSet<_> = setups
        .values()
        .filter_map(|setup| setup.differs.as_deref())
        .collect();
    let section = manual::section("Differences from botocore");
    let rows = section
        .lines()
        .filter_map(|row| row.strip_prefix("| ")?.split(" |").next());
    assert_eq!(rows.skip(1).collect::<BTreeSet<_>>(), tested);
}
