//! RFC 8693's optional fields.

use serde_json::json;

use super::manual::rules_under;
use super::tokens::gitlab;
use super::{WRITES, serve, site_with, verbs};
use crate::support::gate::AUDIENCE;

#[tokio::test(flavor = "multi_thread")]
async fn scope_only_narrows_and_a_foreign_target_or_an_actor_is_refused() {
    let site = site_with(&rules_under("GitLab"));
    let mut gate = serve(&site);
    let token = site.key.sign(&gitlab("main", json!({})));
    let (bad_scope, bad_target) = (
        "invalid_scope scope_not_granted",
        "invalid_target unknown_target",
    );
    let cases: [(&[_], _); 15] = [
        (&[("scope", "cas:Read")], "cas:Read"),
        (
            &[("scope", "remoteexecution:Run  cas:Write cas:Write")],
            "cas:Write",
        ),
        (
            &[("scope", "cas:Read tenant:spoke-web cas:Write tenant:web")],
            "cas:Read cas:Write",
        ),
        (&[("scope", "remoteexecution:Run")], bad_scope),
        (&[("scope", "cas:Read system:*")], bad_scope),
        (&[("scope", "tenant:web")], bad_scope),
        (
            &[("scope", "cas:Read tenant:data"), ("tenant", "web")],
            bad_scope,
        ),
        (
            &[("scope", "cas:Read tenant:data")],
            "invalid_target tenant_mismatch",
        ),
        (
            &[("scope", "cas:Read"), ("scope", "cas:Write")],
            "invalid_request malformed_request",
        ),
        (
            &[
                ("audience", AUDIENCE),
                ("resource", "https://cache.example/"),
                ("resource", "grpcs://cache.example"),
            ],
            WRITES,
        ),
        (&[("audience", AUDIENCE), ("audience", "other")], bad_target),
        (
            &[("resource", "https://cache.example.other.example")],
            bad_target,
        ),
        (&[("resource", "https://cache.example:8443")], bad_target),
        (
            &[("actor_token", &token)],
            "invalid_request malformed_request",
        ),
        (
            &[("scope", ""), ("audience", ""), ("client_id", "any")],
            WRITES,
        ),
    ];
    for (form, expected) in cases {
        let (status, reply) = gate.exchange(&token, form).await;
        let row = gate.row();
        let got = match reply["access_token"].as_str() {
            Some(minted) => verbs(minted),
            None => format!(
                "{} {}",
                reply["error"].as_str().unwrap(),
                row["reject_reason"].as_str().unwrap()
            ),
        };
        assert_eq!(got, expected, "{:?}", form[0].0);
        assert_eq!(
            status,
            if expected.starts_with("invalid") {
                400
            } else {
                200
            }
        );
        if status == 200 && expected != WRITES {
            assert_eq!(reply["scope"], expected);
        }
    }
    assert_eq!(gate.stop(), 0);
}
