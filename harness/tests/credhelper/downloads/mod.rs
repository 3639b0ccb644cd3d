//! Downloads from GitHub, S3, Azure, registries and any other host. A real service's name is only
//! a string on stdin here, or ends at [`servers::Network`] on loopback.

mod aws_chain;
mod azure;
mod bazel;
mod botocore;
mod comparison;
mod docker_helper;
mod github;
mod isolation;
mod oci;
mod outages;
mod plain;
mod private_ca;
mod programs;
mod s3;
mod servers;

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use serde_json::{Value, json};

use super::get;
use crate::support::Sandbox;

type Headers = BTreeMap<String, String>;

/// The headers that the helper gives for `uri`. They always come with a time in the future.
#[track_caller]
fn headers(sandbox: &Sandbox, uri: &str) -> Headers {
    let asked_at = Timestamp::now().as_second();
    let reply = get(sandbox, uri).json();
    if reply == json!({}) {
        return Headers::new();
    }
    assert!(expiry(&reply) >= asked_at, "{reply}");
    let pairs = reply["headers"].as_object().unwrap().iter();
    let pair =
        |(name, values): (&String, &Value)| (name.clone(), values[0].as_str().unwrap().into());
    pairs.map(pair).collect()
}

/// The `Authorization` for `uri`, or nothing.
#[track_caller]
fn authorization(sandbox: &Sandbox, uri: &str) -> String {
    let mut headers = headers(sandbox, uri);
    headers.remove("Authorization").unwrap_or_default()
}

fn expiry(reply: &Value) -> i64 {
    let time: Timestamp = reply["expires"].as_str().unwrap().parse().unwrap();
    time.as_second()
}

/// How many seconds Bazel may keep the reply for `uri`, at most.
fn seconds_kept(sandbox: &Sandbox, uri: &str) -> i64 {
    expiry(&get(sandbox, uri).json()) - Timestamp::now().as_second()
}

/// Makes this the workspace's only route.
fn route(sandbox: &Sandbox, host: &str, source: &str, keys: &str) {
    let text = format!("[[routes]]\nhost = '{host}'\nsource = '{source}'\n{keys}");
    sandbox.write(".hallpass.toml", text);
}

fn basic(pair: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(pair))
}

/// Installs a script that notes its arguments in `NAME.runs` each time it runs.
fn counted(sandbox: &Sandbox, name: &str, body: &str) {
    sandbox.script(
        name,
        &format!("echo \"$*\" >>\"$HOME/{name}.runs\"\n{body}"),
    );
}

fn runs(sandbox: &Sandbox, name: &str) -> Vec<String> {
    let log = std::fs::read_to_string(sandbox.path(format!("{name}.runs")));
    log.unwrap_or_default().lines().map(String::from).collect()
}

/// A machine on which no `gh`, `az` or `aws` is installed, whatever this one has.
fn bare() -> Sandbox {
    let mut sandbox = Sandbox::empty();
    std::fs::create_dir(sandbox.path("bin")).unwrap();
    let needed = ["cat", "sleep", "timeout"].map(|name| which::which(name).unwrap());
    for path in needed
        .into_iter()
        .chain([crate::support::binary("bazel-credhelper")])
    {
        let link = sandbox.path("bin").join(path.file_name().unwrap());
        std::os::unix::fs::symlink(&path, link).unwrap();
    }
    sandbox.set("PATH", sandbox.path("bin"));
    sandbox
}

fn set_all(sandbox: &mut Sandbox, variables: &[(&str, &str)]) {
    for (name, value) in variables {
        sandbox.set(name, value);
    }
}

/// Logs Docker in to `registry` as `USER:PASSWORD`.
fn docker_login(sandbox: &Sandbox, registry: &str, pair: &str) {
    let config = json!({"auths": {registry: {"auth": BASE64_STANDARD.encode(pair)}}});
    sandbox.write(".docker/config.json", config.to_string());
}
