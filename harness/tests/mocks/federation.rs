//! STS, and the identity providers that it trusts: GitHub, Kubernetes and AWS.

use std::time::Duration;

use hallpass_harness::{Endpoint, Identity, Issuer, Job, SubjectSource, names};
use serde_json::json;

use super::http::{CLOUD_PLATFORM, client, outcome, post, refresh, send, text};
use crate::support::{Run, Sandbox, harness};

#[test]
fn sts_verifies_the_subject_token_and_every_field() {
    let h = harness();
    let pod =
        |audience, seconds| h.kubernetes_token(names::POD, audience, Duration::from_secs(seconds));
    let good = pod(names::WORKLOAD_AUDIENCE, 600);
    let usual = [
        (
            "grant_type",
            "urn:ietf:params:oauth:grant-type:token-exchange",
        ),
        ("audience", names::WORKLOAD_AUDIENCE),
        ("scope", CLOUD_PLATFORM),
        (
            "requested_token_type",
            "urn:ietf:params:oauth:token-type:access_token",
        ),
        ("subject_token_type", "urn:ietf:params:oauth:token-type:jwt"),
        ("subject_token", &good),
    ];
    let exchange = |changes: &[_]| post(h.url("/v1/token"), &usual, changes);
    let (_, issued) = exchange(&[]);
    assert_eq!(
        h.token_owner(text(&issued["access_token"])).unwrap(),
        names::POD
    );
    assert!(issued["expires_in"].as_u64().unwrap() <= 600);

    let claims = json!({"iss": Issuer::Kubernetes.name(), "sub": names::POD, "aud": names::WORKLOAD_AUDIENCE});
    let refused = [
        h.sign(Issuer::Tokens, claims),
        pod(names::CELL_AUDIENCE, 600),
        pod(names::WORKLOAD_AUDIENCE, 0),
        format!("{good}\n"),
    ];
    for token in &refused {
        assert_eq!(
            outcome(exchange(&[("subject_token", token)])),
            "400 invalid_grant"
        );
    }
    assert_eq!(
        outcome(exchange(&[("audience", "//iam.googleapis.com/x")])),
        "400 invalid_target"
    );
    for (field, _) in usual {
        assert_eq!(
            outcome(exchange(&[(field, "")])),
            "400 invalid_request",
            "{field}"
        );
    }
}

#[test]
fn a_workforce_user_refreshes_only_at_sts_and_only_with_http_basic() {
    let h = harness();
    let file = h.external_account_authorized_user();
    let form = [
        ("grant_type", "refresh_token"),
        ("refresh_token", text(&file["refresh_token"])),
    ];
    let request = || client().post(text(&file["token_url"])).form(&form);
    assert_eq!(
        outcome(send(
            request().basic_auth(names::CLIENT_ID, Some(h.client_secret()))
        )),
        "ok"
    );
    assert_eq!(outcome(send(request())), "401 invalid_client");
    assert_eq!(outcome(refresh(&h, &file, &[])), "400 invalid_grant");
}

#[test]
fn github_wants_the_jobs_token_and_its_query_and_never_repeats_itself() {
    let h = harness();
    let job = h.github_job(&Job::pull_request());
    let [url, bearer] = [
        "ACTIONS_ID_TOKEN_REQUEST_URL",
        "ACTIONS_ID_TOKEN_REQUEST_TOKEN",
    ]
    .map(|name| job.get(name).unwrap().to_str().unwrap());
    let ask = |joiner, bearer| {
        send(
            client()
                .get(format!("{url}{joiner}audience=a"))
                .bearer_auth(bearer),
        )
    };
    assert_eq!([ask('&', "guess").0, ask('?', bearer).0], [401, 400]);

    let claims = || {
        jsonwebtoken::dangerous::insecure_decode::<serde_json::Value>(text(
            &ask('&', bearer).1["value"],
        ))
        .unwrap()
        .claims
    };
    let (first, second) = (claims(), claims());
    assert_ne!(first["jti"], second["jti"]);
    assert_eq!(
        ["aud", "event_name", "repository_id"].map(|claim| text(&first[claim])),
        ["a", "pull_request", "1001"]
    );
}

#[test]
fn aws_wants_a_session_and_sts_checks_its_signature() {
    let h = harness();
    let file = h.external_account(SubjectSource::Aws).unwrap();
    assert_eq!(
        send(client().get(text(&file["credential_source"]["url"]))).0,
        401
    );
    assert_eq!(send(client().put(h.url("/latest/api/token"))).0, 400);

    let mut s = Sandbox::new(&h, Identity::Nobody);
    s.use_credentials(&file);
    assert_eq!(
        h.token_owner(&s.line("gcp-auth token").run().line())
            .unwrap(),
        names::AWS_ROLE
    );
    for name in [
        "AWS_SECRET_ACCESS_KEY",
        "AWS_SESSION_TOKEN",
        "AWS_ACCESS_KEY_ID",
        "AWS_REGION",
    ] {
        s.apply(&h.aws_variables()).set(name, "wrong");
        s.line("gcp-auth token --force-refresh").run().error();
    }
    let statuses: Vec<_> = h
        .calls_to(Endpoint::Sts)
        .iter()
        .map(|call| call.status)
        .collect();
    assert_eq!(statuses, [200, 400, 400, 400, 400]);
}
