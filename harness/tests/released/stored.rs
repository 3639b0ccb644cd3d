//! The release's login, token cache and `.token_metadata`, opened by today's programs.

use std::net::TcpListener;

use hallpass_harness::names;
use serde_json::json;
use wiremock::matchers::{body_string_contains, path};
use wiremock::{Mock, MockServer, ResponseTemplate};

use super::{read, recorded};
use crate::support::{Run, Sandbox, in_loopback_namespace, tool};

/// Where the endpoints were. A cache entry's name depends on it.
const ADDRESS: &str = "127.0.0.1:8990";

/// A copy of the recorded home, on a network where nothing answers yet.
fn home() -> Option<Sandbox> {
    if !in_loopback_namespace() {
        return None;
    }
    let mut sandbox = Sandbox::empty();
    let mut copy = sandbox.line("cp -R");
    copy.arg(recorded("stored/.")).arg(".").run().success();
    let (hallpass, url) = (sandbox.path("hallpass"), format!("http://{ADDRESS}/"));
    sandbox
        .set("HALLPASS_HOME", hallpass)
        .set("CLOUDSDK_AUTH_TOKEN_HOST", format!("{url}token"))
        .set("CLOUDSDK_API_ENDPOINT_OVERRIDES_IAMCREDENTIALS", &url)
        .set("GF_REAPI_EXCHANGE_URL", &url);
    Some(sandbox)
}

#[test]
fn cached_tokens_are_served_with_no_server_to_ask() {
    let Some(mut sandbox) = home() else { return };
    let token = |sandbox: &Sandbox, flags: &str| {
        let command = sandbox.line(&format!("gcp-auth token {flags}"));
        command.run().line()
    };
    assert_eq!(token(&sandbox, ""), "login-access-token");
    let impersonate = format!("--impersonate-service-account {}", names::TERRAFORM);
    assert_eq!(token(&sandbox, &impersonate), "account-access-token");

    let request = json!({"uri": format!("http://{ADDRESS}")}).to_string();
    let reply = sandbox
        .line("bazel-credhelper get")
        .run_with(request)
        .json();
    let header = reply["headers"]["Authorization"][0].as_str().unwrap();
    assert!(header.starts_with("Bearer ey") && header.ends_with(".unsigned"));

    sandbox.set("GOOGLE_APPLICATION_CREDENTIALS", "user.json");
    assert_eq!(token(&sandbox, ""), "file-access-token");
}

#[test]
fn logins_are_renewed_with_their_newest_refresh_tokens() {
    let Some(mut sandbox) = home() else { return };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let google = MockServer::builder().listener(TcpListener::bind(ADDRESS).unwrap());
    let google = runtime.block_on(google.start());
    for (whose, file) in [("login", ""), ("file", "user.json")] {
        sandbox.set("GOOGLE_APPLICATION_CREDENTIALS", file);
        let reply = json!({"access_token": whose, "expires_in": 3600});
        let grant = Mock::given(path("/token"))
            .and(body_string_contains("client_id=client"))
            .and(body_string_contains("client_secret=none"))
            .and(body_string_contains(format!(
                "=newest-{whose}-refresh-token"
            )))
            .respond_with(ResponseTemplate::new(200).set_body_json(reply));
        runtime.block_on(grant.mount(&google));
        let renew = sandbox.line("gcp-auth token --force-refresh");
        assert_eq!(renew.run().line(), whose);
    }
}

#[test]
fn tfo_plans_with_the_token_files_as_they_are() {
    let Some(sandbox) = tool("terraform").and_then(|_| home()) else {
        return;
    };
    std::fs::remove_dir_all(sandbox.path("hallpass/cache")).unwrap();
    sandbox.line("tfo plan").run().success();
    for file in [".token_metadata", "development.local.tfvars"] {
        let file = format!("infra/p/{file}");
        assert_eq!(sandbox.read(&file), read(&format!("stored/{file}")));
    }
}
