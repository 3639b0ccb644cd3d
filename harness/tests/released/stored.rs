//! Each release's logins, token cache, token files and saved plans, opened by today's programs.

use std::net::TcpListener;
use std::path::Path;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hallpass_harness::names;
use serde_json::{Value, json};
use tokio::runtime::Runtime;
use wiremock::matchers::{body_string_contains, path};
use wiremock::{Mock, MockServer, ResponseTemplate};

use crate::recordings::{RELEASES, SECOND, read, recorded};
use crate::support::{Ran, Run, Sandbox, in_loopback_namespace, tool};

/// Where the endpoints were. A cache entry's name depends on it.
const ADDRESS: &str = "127.0.0.1:8990";

/// A copy of a release's recorded home.
fn home(release: &str) -> Sandbox {
    let mut sandbox = Sandbox::empty();
    let mut copy = sandbox.line("cp -R");
    copy.arg(recorded(release, "stored/."))
        .arg(".")
        .run()
        .success();
    let (hallpass, url) = (sandbox.path("hallpass"), format!("http://{ADDRESS}/"));
    sandbox
        .set("HALLPASS_HOME", hallpass)
        .set("CLOUDSDK_AUTH_TOKEN_HOST", format!("{url}token"))
        .set("CLOUDSDK_API_ENDPOINT_OVERRIDES_IAMCREDENTIALS", &url)
        .set("GF_REAPI_EXCHANGE_URL", &url);
    sandbox
}

/// Runs `check` with a copy of each release's home.
fn with_each_home(check: impl Fn(&str, Sandbox)) {
    if in_loopback_namespace() {
        for release in RELEASES {
            check(release, home(release));
        }
    }
}

/// A server at the recorded address, which answers nothing until it is given mocks.
fn server(runtime: &Runtime) -> MockServer {
    let builder = MockServer::builder().listener(TcpListener::bind(ADDRESS).unwrap());
    runtime.block_on(builder.start())
}

/// The cell's `Authorization` header, from the helper.
fn cell_header(sandbox: &Sandbox) -> String {
    let request = json!({"uri": format!("http://{ADDRESS}")}).to_string();
    let helper = sandbox.line("bazel-credhelper get");
    let reply = helper.run_with(request).json();
    reply["headers"]["Authorization"][0]
        .as_str()
        .unwrap()
        .to_owned()
}

#[test]
fn cached_tokens_are_served_with_no_server_to_ask() {
    with_each_home(|_, mut sandbox| {
        let token = |sandbox: &Sandbox, flags: &str| {
            let command = sandbox.line(&format!("gcp-auth token {flags}"));
            command.run().line()
        };
        assert_eq!(token(&sandbox, ""), "login-access-token");
        let impersonate = format!("--impersonate-service-account {}", names::TERRAFORM);
        assert_eq!(token(&sandbox, &impersonate), "account-access-token");

        let header = cell_header(&sandbox);
        assert!(header.starts_with("Bearer ey") && header.ends_with(".unsigned"));

        sandbox.set("GOOGLE_APPLICATION_CREDENTIALS", "user.json");
        assert_eq!(token(&sandbox, ""), "file-access-token");
    });
}

#[test]
fn logins_are_renewed_with_their_newest_refresh_tokens() {
    if !in_loopback_namespace() {
        return;
    }
    let runtime = Runtime::new().unwrap();
    let google = server(&runtime);
    for (whose, file) in [("login", ""), ("file", "user.json")] {
        let reply = json!({"access_token": whose, "expires_in": 3600});
        let grant = Mock::given(path("/token"))
            .and(body_string_contains("client_id=client"))
            .and(body_string_contains("client_secret=none"))
            .and(body_string_contains(format!(
                "=newest-{whose}-refresh-token"
            )))
            .respond_with(ResponseTemplate::new(200).set_body_json(reply));
        runtime.block_on(grant.mount(&google));
        for mut sandbox in RELEASES.map(home) {
            sandbox.set("GOOGLE_APPLICATION_CREDENTIALS", file);
            let renew = sandbox.line("gcp-auth token --force-refresh");
            assert_eq!(renew.run().line(), whose);
        }
    }
}

#[test]
fn tfo_plans_with_the_token_files_as_they_are() {
    if tool("terraform").is_none() {
        return;
    }
    with_each_home(|release, sandbox| {
        std::fs::remove_dir_all(sandbox.path("hallpass/cache")).unwrap();
        sandbox.line("tfo plan").run().success();
        for file in [".token_metadata", "development.local.tfvars"] {
            let file = format!("infra/p/{file}");
            assert_eq!(
                sandbox.read(&file),
                read(release, &format!("stored/{file}"))
            );
        }
    });
}

#[test]
fn a_gates_login_is_renewed_and_exchanged() {
    if !in_loopback_namespace() {
        return;
    }
    let jwt = |claims: Value| {
        format!(
            "e30.{}.unsigned",
            BASE64_URL_SAFE_NO_PAD.encode(claims.to_string())
        )
    };
    let (issuer, far_off) = (format!("http://{ADDRESS}"), 4_900_000_000_u64);
    let id_token = jwt(json!({"iss": issuer, "aud": "cell-client", "sub": "1", "exp": far_off}));
    let cell_token = jwt(json!({"sub": "1", "tenant": "spoke-web", "exp": far_off}));
    let runtime = Runtime::new().unwrap();
    let server = server(&runtime);
    for (route, sent, reply) in [
        (
            "/cell",
            "=newest-cell-refresh-token",
            json!({"access_token": "unused", "id_token": id_token}),
        ),
        (
            "/v1/token/exchange",
            &id_token,
            json!({"access_token": cell_token}),
        ),
    ] {
        let mock = Mock::given(path(route)).and(body_string_contains(sent));
        let reply = ResponseTemplate::new(200).set_body_json(reply);
        runtime.block_on(mock.respond_with(reply).mount(&server));
    }
    let mut sandbox = home(SECOND);
    let folder = sandbox.path("cell-login");
    sandbox.set("HALLPASS_HOME", folder);
    assert_eq!(cell_header(&sandbox), format!("Bearer {cell_token}"));
}

/// Runs `tfo` where the second release left two modules initialised and planned.
fn tfo_in_planned(sandbox: &Sandbox, terraform: &Path, args: &str) -> Ran {
    let mut tfo = sandbox.line(&format!("tfo {args}"));
    tfo.env("TFO_MODE", "ci").env("TFO_TERRAFORM", terraform);
    tfo.current_dir(sandbox.path("planned")).run().success()
}

#[test]
fn saved_plans_still_apply() {
    let Some(terraform) = tool("terraform-1.6") else {
        return;
    };
    let sandbox = home(SECOND);
    tfo_in_planned(
        &sandbox,
        &terraform,
        "apply --plan-dir plans --auto-approve",
    );
    let created = tfo_in_planned(&sandbox, &terraform, "run -- state list").line();
    assert_eq!(created, "terraform_data.network\nterraform_data.app");
}

/// Checks that `now` has every field of `released`, with the same value. It may have more.
#[track_caller]
fn assert_keeps_fields(now: &Value, released: &Value) {
    match released {
        Value::Object(fields) => {
            for (name, value) in fields {
                assert!(now.get(name).is_some(), "{name} is gone from {now}");
                assert_keeps_fields(&now[name], value);
            }
        }
        Value::Array(items) if !items.is_empty() => {
            assert_eq!(now.as_array().map(Vec::len), Some(items.len()));
            for (index, item) in items.iter().enumerate() {
                assert_keeps_fields(&now[index], item);
            }
        }
        // A duration.
        _ if released.is_f64() => assert!(now.is_number()),
        _ => assert_eq!(now, released),
    }
}

#[test]
fn the_json_reports_keep_their_fields() {
    let Some(terraform) = tool("terraform-1.6") else {
        return;
    };
    let sandbox = home(SECOND);
    let parsed =
        |file: &str| serde_json::from_str(&sandbox.read(format!("planned/{file}"))).unwrap();
    let list = tfo_in_planned(&sandbox, &terraform, "list --json").json();
    assert_keeps_fields(&list, &parsed("list.json"));
    tfo_in_planned(&sandbox, &terraform, "plan --report now.json");
    assert_keeps_fields(&parsed("now.json"), &parsed("report.json"));
}
