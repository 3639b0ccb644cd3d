//! Any CI system and any company login: the exchange's rules, and the helper's side of them.
#![allow(clippy::panic, clippy::unwrap_used, clippy::print_stderr)]

mod check;
mod exchange;
mod job_audience;
mod layers;
mod login;
mod manual;
mod online;
mod protocol;
mod rules;
mod tenants;
mod tokens;
mod verification;
mod withdrawn;

use hallpass_test_support as support;

use std::process::Command;

use serde_json::{Value, json};

use crate::support::gate::{Gate, Site, payload};
use crate::support::{Ran, Run, Sandbox};

const CELL: &str = "https://gf-reapi-cell.gf-rbe.svc/google.bytestream.ByteStream";
const READS: &str = "cas:Read actioncache:Read";
const WRITES: &str = "cas:Read cas:Write actioncache:Read actioncache:Write";

/// A site whose `gate.toml` has `rules`, and whose one key signs for every issuer in them.
fn site_with(rules: &str) -> Site {
    let site = Site::new();
    site.keygen("key.pem");
    site.sandbox.write("gate.toml", config(&site, rules));
    site
}

fn config(site: &Site, rules: &str) -> String {
    let with_keys = |line: &str| match line.starts_with("issuer = ") || line == "[exchange.github]"
    {
        true => format!("{line}\njwks_file = 'jwks.json'\n"),
        false => format!("{line}\n"),
    };
    let rules: String = rules.lines().map(str::trim).map(with_keys).collect();
    site.config(
        "",
        &format!("[exchange]\nissuer = 'https://cache.example'\nsigning_key = 'key.pem'\n{rules}"),
    )
}

fn serve(site: &Site) -> Gate {
    Gate::start(&site.sandbox, &site.sandbox.read("gate.toml"))
}

/// Gives `bazel-credhelper get` Bazel's request for the cell.
fn ask(get: &Command) -> Ran {
    get.run_with(json!({"uri": CELL}).to_string())
}

fn get(sandbox: &Sandbox) -> Ran {
    ask(&sandbox.line("bazel-credhelper get"))
}

#[track_caller]
fn token_in(reply: Ran) -> String {
    let header = &reply.json()["headers"]["Authorization"][0];
    header.as_str().unwrap().replace("Bearer ", "")
}

#[track_caller]
fn token(sandbox: &Sandbox) -> String {
    token_in(get(sandbox))
}

/// The verbs in a cell token.
fn verbs(token: &str) -> String {
    let claims = payload(token);
    let scopes = claims["scopes"].as_array().unwrap().iter();
    let verbs: Vec<_> = scopes
        .filter_map(|scope| scope.as_str()?.split(' ').next())
        .collect();
    verbs.join(" ")
}

/// The verbs that a token with `claims` is exchanged for, else the row's reason and failed claims.
async fn outcome(site: &Site, gate: &mut Gate, claims: &Value) -> String {
    let (_, reply) = gate.exchange(&site.key.sign(claims), &[]).await;
    let row = gate.row();
    if let Some(token) = reply["access_token"].as_str() {
        return verbs(token);
    }
    let failed = row["reject_claims"].as_array().into_iter().flatten();
    let words: Vec<_> = [&row["reject_reason"]]
        .into_iter()
        .chain(failed)
        .filter_map(Value::as_str)
        .collect();
    words.join(" ")
}
