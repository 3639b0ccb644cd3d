//! `bazel-credhelper` and `gh-oidc-exchange`.
#![allow(clippy::panic, clippy::unwrap_used, clippy::print_stderr)]

mod bazel;
mod cell_hosts;
mod deadline;
mod downloads;
mod examples;
mod github_step;
mod routes;
mod setup;
mod sources;

use hallpass_test_support as support;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};

use crate::support::{Ran, Run, Sandbox};

const CELL: &str = "https://gf-reapi-cell.gf-rbe.svc/google.bytestream.ByteStream";

fn request(uri: &str) -> String {
    json!({"uri": uri}).to_string()
}

fn get(sandbox: &Sandbox, uri: &str) -> Ran {
    sandbox.line("bazel-credhelper get").run_with(request(uri))
}

/// The token that the helper gives for `uri`.
#[track_caller]
fn token(sandbox: &Sandbox, uri: &str) -> String {
    let reply = get(sandbox, uri).json();
    let header = reply["headers"]["Authorization"][0].as_str().unwrap();
    header.strip_prefix("Bearer ").unwrap().to_owned()
}

pub(crate) fn claims(jwt: &str) -> Value {
    let payload = BASE64_URL_SAFE_NO_PAD.decode(jwt.split('.').nth(1).unwrap());
    serde_json::from_slice(&payload.unwrap()).unwrap()
}

fn can_write(jwt: &str) -> bool {
    claims(jwt)["scopes"].to_string().contains("Write")
}
