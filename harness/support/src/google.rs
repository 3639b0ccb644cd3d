//! Sandboxes for the Google flows.

use hallpass_harness::{Harness, Identity};

use crate::Sandbox;

/// Writes gcloud's default configuration.
pub fn configure_gcloud(sandbox: &Sandbox, ini: &str) {
    sandbox.write("gcloud/configurations/config_default", ini);
}

/// A sandbox with no credentials, whose browser follows redirects and saves the last page.
pub fn with_browser(harness: &Harness) -> Option<Sandbox> {
    crate::tool("curl")?;
    let mut sandbox = Sandbox::new(harness, Identity::Nobody);
    let browser = sandbox.script(
        "browser",
        r#"curl -sL -o "$HOME/page.tmp" "$1" && mv "$HOME/page.tmp" "$HOME/page.html""#,
    );
    sandbox.set("BROWSER", browser);
    Some(sandbox)
}
