//! `gcp-auth`, and the library under it.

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

use hallpass_harness::{Harness, Identity};

use crate::support::{Ran, Run, Sandbox};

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

/// Writes gcloud's default configuration.
pub(crate) fn configure_gcloud(sandbox: &Sandbox, ini: &str) {
    sandbox.write("gcloud/configurations/config_default", ini);
}

/// A sandbox whose only credentials are `file`.
fn with_file(harness: &Harness, file: &serde_json::Value) -> Sandbox {
    let mut sandbox = Sandbox::new(harness, Identity::Nobody);
    sandbox.use_credentials(file);
    sandbox
}

/// A sandbox with no credentials, whose browser follows redirects and saves the last page.
pub(crate) fn with_browser(harness: &Harness) -> Option<Sandbox> {
    crate::support::tool("curl")?;
    let mut sandbox = Sandbox::new(harness, Identity::Nobody);
    let browser = sandbox.script(
        "browser",
        r#"curl -sL -o "$HOME/page.tmp" "$1" && mv "$HOME/page.tmp" "$HOME/page.html""#,
    );
    sandbox.set("BROWSER", browser);
    Some(sandbox)
}

pub(crate) use keychain::SecretService;
