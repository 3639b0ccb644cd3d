//! The `gcloud` flow, with the real gcloud.

use hallpass_harness::{Endpoint, Fault, Harness, Identity, KeyFormat, Reauthentication, names};

use super::flows::works_as;
use super::scopes::granted;
use super::{gcp_auth, owner};
use crate::support::{Run, Sandbox, gcloud_log_in, harness, in_loopback_namespace, snapshot, tool};

#[test]
fn tokens_follow_the_active_account_and_a_hit_never_runs_gcloud() {
    let Some(gcloud) = tool("gcloud") else { return };
    if !in_loopback_namespace() {
        return;
    }
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    gcloud_log_in(&mut sandbox, &h, names::DEV_B);
    gcloud_log_in(&mut sandbox, &h, names::DEV_A);
    sandbox.script(
        "gcloud",
        &format!(r#"echo >>"$HOME/runs"; exec '{}' "$@""#, gcloud.display()),
    );
    let runs = || sandbox.read("runs").len();

    assert_eq!(owner(&h, &sandbox, ""), names::DEV_A);
    assert_eq!(runs(), 1);
    assert_eq!(owner(&h, &sandbox, ""), names::DEV_A);
    assert_eq!(runs(), 1);
    snapshot!(works_as(&h, &sandbox, names::DEV_A), @r"
    exit: 0
    --- stdout
    Flow:          gcloud
    Why:           gcloud's configuration `default` has an account
    Identity:      user
    Email:         dev-a@example.com
    Name:          Developer A
    Scopes:        email https://www.googleapis.com/auth/cloud-platform openid profile
    Expires:       [TIME]
    ");
    assert_ne!(
        gcp_auth(&sandbox, "token").line(),
        gcp_auth(&sandbox, "token --force-refresh").line()
    );

    sandbox
        .line(&format!("gcloud config set account {}", names::DEV_B))
        .run()
        .success();
    assert_eq!(owner(&h, &sandbox, ""), names::DEV_B);

    let mut errors = vec![gcp_auth(&sandbox, "token --scope drive").error()];
    h.configure(|b| b.reauthentication = Some(Reauthentication::InvalidRapt));
    errors.push(gcp_auth(&sandbox, "token --force-refresh").error());
    h.configure(|b| b.reauthentication = None);
    h.revoke_all(names::DEV_B);
    errors.push(gcp_auth(&sandbox, "token --force-refresh").error());
    sandbox.set("CLOUDSDK_CORE_ACCOUNT", names::DEV_C);
    errors.push(gcp_auth(&sandbox, "token").error());
    snapshot!(errors.join("\n"), @r"
    gcp-auth: scope not granted: Google refused https://www.googleapis.com/auth/drive: invalid_scope: Bad Request; check the spelling, run `gcp-auth login` and ask for that scope, or impersonate a service account
    gcp-auth: reauthentication needed: your organization limits how long a login lasts; run `gcloud auth login`
    gcp-auth: credentials expired or revoked: gcloud can't refresh its login: invalid_grant: Token has been expired or revoked; run `gcloud auth login`
    gcp-auth: not authenticated: gcloud has no credentials for its active account; run `gcloud auth login`
    ");
}

#[test]
fn a_login_and_an_activated_key_give_the_scopes_and_the_audience_that_were_asked_for() {
    if tool("gcloud").is_none() || !in_loopback_namespace() {
        return;
    }
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    log_in_fully(&mut sandbox, &h, names::DEV_A);
    assert_eq!(
        granted(&h, &sandbox, &["sqlservice.login"]),
        "sqlservice.login userinfo.email openid"
    );

    activate_key(&sandbox, &h, names::CI);
    assert_eq!(
        granted(&h, &sandbox, &["pubsub"]),
        "pubsub userinfo.email openid"
    );
    h.fail_always(Endpoint::Tokeninfo, Fault::Status(400));
    assert_eq!(owner(&h, &sandbox, "--scope cloud-platform"), names::CI);
    let token = gcp_auth(&sandbox, "id-token --audience https://a.example").line();
    let claims = crate::support::gate::payload(&token);
    assert_eq!(
        [&claims["email"], &claims["aud"]],
        [names::CI, "https://a.example"]
    );
}

/// Logs gcloud in with the scopes that `gcloud auth login` asks for.
pub(super) fn log_in_fully(sandbox: &mut Sandbox, h: &Harness, email: &str) {
    let urls = [
        "cloud-platform",
        "appengine.admin",
        "sqlservice.login",
        "compute",
    ]
    .map(|name| format!("https://www.googleapis.com/auth/{name}"));
    let mut scopes = vec!["openid", "email"];
    scopes.extend(urls.iter().map(String::as_str));
    let login = h.authorized_user_with_scopes(email, &scopes);
    sandbox
        .set("CLOUDSDK_AUTH_CLIENT_ID", names::CLIENT_ID)
        .set("CLOUDSDK_AUTH_CLIENT_SECRET", h.client_secret());
    let mut command = sandbox.line("gcloud auth activate-refresh-token");
    command.args([email, login["refresh_token"].as_str().unwrap()]);
    command.run().success();
}

pub(super) fn activate_key(sandbox: &Sandbox, h: &Harness, email: &str) {
    let key = h.service_account_key(email, KeyFormat::Pkcs8);
    sandbox.write("key.json", key.to_string());
    let command = sandbox.line("gcloud auth activate-service-account --key-file key.json");
    command.run().success();
}
