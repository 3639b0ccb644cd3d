//! Text from a server or a token stays text: it starts no line, header or terminal command.

use hallpass_harness::{Harness, Identity, Issuer, names};
use serde_json::{Value, json};
use wiremock::{Mock, MockServer, ResponseTemplate, matchers};

use super::clients::STORAGE_REQUEST;
use crate::support::{Run, Sandbox, harness};

const HOSTILE: &str = "x\r\n::error::forged\nPATH=/tmp\u{1b}[2J\u{202e}";

/// A server with one reply. It answers from a thread of its own.
async fn scripted(status: u16, body: Value) -> MockServer {
    let server = MockServer::builder().start().await;
    let reply = ResponseTemplate::new(status).set_body_json(body);
    Mock::given(matchers::any())
        .respond_with(reply)
        .mount(&server)
        .await;
    server
}

/// A GitHub job with a user's login, whose token endpoint and exchange are both `server`.
fn sandbox(harness: &Harness, server: &MockServer) -> Sandbox {
    let mut s = Sandbox::new(harness, Identity::GithubMain);
    let mut login = harness.authorized_user(names::DEV_A);
    login["token_uri"] = server.uri().into();
    s.use_credentials(&login);
    s.set("CLOUDSDK_AUTH_TOKEN_HOST", server.uri())
        .set("GF_REAPI_EXCHANGE_URL", server.uri());
    let env_file = s.write("github-env", "BEFORE=1\n");
    s.set("GITHUB_ENV", env_file);
    s
}

#[track_caller]
fn assert_inert(text: &str) {
    let forged = text
        .lines()
        .any(|line| line.starts_with("::error") || line.starts_with("PATH="));
    assert!(
        !forged && !text.contains(['\r', '\u{1b}', '\u{202e}']),
        "{text:?}"
    );
}

#[tokio::test]
async fn a_token_or_a_refusal_with_line_breaks_reaches_no_header_and_no_env_file() {
    let h = harness();
    let jwt = h.sign(Issuer::Tokens, json!({}));
    for (status, body) in [
        (
            200,
            json!({"access_token": format!("{jwt}{HOSTILE}"), "expires_in": 3600}),
        ),
        (
            200,
            json!({"access_token": format!("{jwt}\nPATH=x"), "expires_in": 3600}),
        ),
        (400, json!({"error": HOSTILE, "error_description": HOSTILE})),
    ] {
        let server = scripted(status, body).await;
        let s = sandbox(&h, &server);
        for line in [
            "gcp-auth token",
            "bazel-credhelper get",
            "gh-oidc-exchange --github-env NAME",
        ] {
            assert_inert(&s.line(line).run_with(STORAGE_REQUEST).error());
        }
        assert_eq!(s.read("github-env"), "BEFORE=1\n");
    }
}

#[tokio::test]
async fn claims_are_shown_as_plain_text() {
    let h = harness();
    let claims = json!({"sub": HOSTILE, "email": HOSTILE, "name": HOSTILE, "tenant": HOSTILE, "scopes": [HOSTILE]});
    let jwt = h.sign(Issuer::Google, claims);
    let server = scripted(
        200,
        json!({"access_token": jwt, "id_token": jwt, "expires_in": 3600, "scope": HOSTILE}),
    )
    .await;
    let s = sandbox(&h, &server);
    for line in [
        "gcp-auth status",
        "bazel-credhelper explain-uri grpc://gf-reapi-cell.gf-rbe.svc",
    ] {
        let output = s.line(line).run().line();
        assert!(output.contains("forged"), "{output}");
        assert_inert(&output);
    }
}

#[test]
fn a_quota_project_with_a_line_break_becomes_no_header() {
    let h = harness();
    let mut s = Sandbox::new(&h, Identity::Nobody);
    let mut login = h.authorized_user(names::DEV_A);
    login["quota_project_id"] = HOSTILE.into();
    s.use_credentials(&login);
    assert_inert(
        &s.line("bazel-credhelper get")
            .run_with(STORAGE_REQUEST)
            .error(),
    );
}
