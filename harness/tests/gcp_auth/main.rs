//! `gcp-auth`, and the library under it.
#![allow(clippy::panic, clippy::unwrap_used, clippy::print_stderr)]

mod acting;
mod beside_gcloud;
mod beside_google_auth;
mod caching;
mod differences;
mod errors;
mod federation;
mod files;
mod flows;
mod gcloud;
mod keychain;
mod library;
mod login;
mod metadata;
mod outages;
mod properties;
mod refusals;
mod scopes;

use hallpass_test_support as support;

use hallpass_harness::{Harness, Identity};

use crate::support::{Ran, Run, Sandbox, configure_gcloud, with_browser};

fn gcp_auth(sandbox: &Sandbox, args: &str) -> Ran {
    sandbox.line(&format!("gcp-auth {args}")).run()
}

/// Whose token `gcp-auth token ARGS` prints, as Google sees it.
#[track_caller]
fn owner(harness: &Harness, sandbox: &Sandbox, args: &str) -> String {
    let token = gcp_auth(sandbox, &format!("token {args}")).line();
    harness.token_owner(&token).expect("a token that works")
}

/// The short names of a token's scopes, as Google sees them.
#[track_caller]
fn scopes_of(harness: &Harness, token: &str) -> String {
    let scopes = harness.token_scopes(token).expect("a token that works");
    scopes
        .join(" ")
        .replace("https://www.googleapis.com/auth/", "")
}

/// A sandbox whose only credentials are `file`.
fn with_file(harness: &Harness, file: &serde_json::Value) -> Sandbox {
    let mut sandbox = Sandbox::new(harness, Identity::Nobody);
    sandbox.use_credentials(file);
    sandbox
}
