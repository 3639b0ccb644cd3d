//! `POST /v1/token/exchange`, discovery, replicas and the rotation of the gate's own key.

use std::collections::HashSet;

use serde_json::{Value, json};
use tonic::Code;

use crate::support::gate::rpc::{self, Operation};
use crate::support::gate::{
    AUDIENCE, DATA, Gate, Key, Site, VERBS, WEB, claims, now, payload, with,
};

const GITHUB: &str = "https://token.actions.githubusercontent.com";
const GOOGLE: &str = "https://accounts.google.com";
const READ_ONLY: &[&str] = &["cas:Read", "actioncache:Read"];

const RULES: &str = "
[exchange.github]
jwks_file = 'jwks.json'

[[exchange.github.repositories]]
repository = 'example/web'
repository_id = '1001'
tenant = 'spoke-web'

[[exchange.github.repositories]]
repository = 'example/mono'
repository_id = 1002
tenant = 'spoke-web'
write_refs = ['refs/heads/release']
write_events = ['merge_group']

[[exchange.github.repositories]]
repository = 'example/mono'
repository_id = '1002'
tenant = 'spoke-data'

[[exchange.developers]]
issuer = 'https://accounts.google.com'
jwks_file = 'jwks.json'
audience = 'client'
email_domains = ['example.com']
emails = ['contractor@other.example']
subjects = ['42']
tenants = ['spoke-web']

[[exchange.developers]]
issuer = 'https://accounts.google.com'
jwks_file = 'jwks.json'
audience = 'client'
emails = ['analyst@example.com']
hosted_domain = 'example.com'
tenants = ['spoke-data']
";

fn tables(keys: &str) -> String {
    format!("[exchange]\nissuer = 'https://cache.example'\n{keys}\n{RULES}")
}

fn start(top: &str) -> (Site, Gate) {
    let site = Site::new();
    site.keygen("old.pem");
    let gate = site.gate(top, &tables("signing_key = 'old.pem'"));
    (site, gate)
}

/// The claims of a push to main in `example/web`, with `changes`.
fn job(changes: Value) -> Value {
    let push = json!({
        "iss": GITHUB, "sub": "repo:example/web:ref:refs/heads/main", "tenant": null, "scopes": null,
        "repository": "example/web", "repository_id": "1001", "ref": "refs/heads/main", "event_name": "push",
    });
    with(with(claims(WEB, &[]), push), changes)
}

/// The claims of a Google ID token, which has no `jti` and no `nbf`.
fn developer(changes: Value) -> Value {
    let login = json!({
        "iss": GOOGLE, "aud": "client", "sub": "7", "email": "dev-a@example.com", "email_verified": true,
        "iat": now(), "exp": now() + 600,
    });
    with(login, changes)
}

fn form(tenant: &str) -> Vec<(&str, &str)> {
    [("tenant", tenant)]
        .into_iter()
        .filter(|_| !tenant.is_empty())
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn each_caller_gets_exactly_its_row_of_the_table() {
    let (site, mut gate) = start("");
    let client = gate.client().await;
    let mono = |changes| {
        with(
            job(json!({"repository": "example/mono", "repository_id": "1002"})),
            changes,
        )
    };
    let event = |name| job(json!({"event_name": name}));
    let analyst = developer(json!({"email": "analyst@example.com", "hd": "example.com"}));
    let all = &VERBS[..];
    let mut ids = HashSet::new();
    for (subject, asked, tenant, verbs) in [
        (event("push"), "", WEB, all),
        (event("workflow_dispatch"), WEB, WEB, all),
        (event("schedule"), "web", WEB, all),
        (
            job(
                json!({"sub": "repo:example@9/web@1001:environment:prod", "repository": "Example/Web"}),
            ),
            "",
            WEB,
            all,
        ),
        (event("pull_request_target"), "", WEB, READ_ONLY),
        (event("workflow_run"), "", WEB, READ_ONLY),
        (event("issue_comment"), "", WEB, READ_ONLY),
        (job(json!({"event_name": null})), "", WEB, READ_ONLY),
        (
            job(json!({"event_name": "pull_request", "ref": "refs/pull/7/merge"})),
            "",
            WEB,
            READ_ONLY,
        ),
        (job(json!({"ref": "refs/heads/main2"})), "", WEB, READ_ONLY),
        (job(json!({"ref": "refs/tags/main"})), "", WEB, READ_ONLY),
        (
            job(json!({"ref": "refs/heads/x", "tenant": "system", "scopes": ["system:*"]})),
            "",
            WEB,
            READ_ONLY,
        ),
        (mono(json!({})), DATA, DATA, all),
        (mono(json!({})), WEB, WEB, READ_ONLY),
        (
            mono(json!({"ref": "refs/heads/release", "event_name": "merge_group"})),
            WEB,
            WEB,
            all,
        ),
        (developer(json!({})), "", WEB, READ_ONLY),
        (
            developer(json!({"email": "Dev-A@EXAMPLE.com", "email_verified": "true"})),
            "",
            WEB,
            READ_ONLY,
        ),
        (
            developer(json!({"email": "contractor@other.example"})),
            "",
            WEB,
            READ_ONLY,
        ),
        (
            developer(json!({"sub": "42", "email": null})),
            "",
            WEB,
            READ_ONLY,
        ),
        (
            developer(
                json!({"scopes": ["cas:Write tenant:web"], "ref": "refs/heads/main", "event_name": "push"}),
            ),
            "",
            WEB,
            READ_ONLY,
        ),
        (analyst, DATA, DATA, READ_ONLY),
    ] {
        let (status, reply) = gate.exchange(&site.key.sign(&subject), &form(asked)).await;
        assert_eq!(status, 200, "{subject}: {reply}");
        let (is_job, token) = (
            subject["iss"] == GITHUB,
            reply["access_token"].as_str().unwrap(),
        );
        let seconds = if is_job { 3600 } else { 300 };
        let shape = json!({"access_token": token, "issued_token_type": "urn:ietf:params:oauth:token-type:jwt", "token_type": "Bearer", "expires_in": seconds});
        assert_eq!(reply, shape);

        let minted = payload(token);
        let (issued, jti) = (minted["iat"].as_i64().unwrap(), &minted["jti"]);
        let (sub, scopes) = (
            subject.get("email").unwrap_or(&subject["sub"]),
            &claims(tenant, verbs)["scopes"],
        );
        let expected = json!({
            "iss": "https://cache.example", "aud": AUDIENCE, "sub": sub, "jti": jti, "iat": issued, "nbf": issued - 30,
            "exp": issued + seconds, "tenant": tenant, "scopes": scopes,
        });
        assert_eq!(
            minted,
            with(
                expected,
                json!({"git_ref": is_job.then_some(&subject["ref"])})
            ),
            "{subject}"
        );
        assert!(ids.insert(jti.clone()) && *jti != subject["jti"]);
        let mut row = json!({
            "iss": subject["iss"], "sub": sub, "tenant": tenant, "jti": jti, "scopes": scopes, "rpc": "TokenExchange",
            "instance_name": (!asked.is_empty()).then_some(asked), "outcome": "accept", "reject_reason": null,
        });
        if is_job {
            row["repository"] = subject["repository"].clone();
        }
        assert_eq!(gate.row(), row);

        let holder = client.bearing(token);
        assert_eq!(holder.read(tenant).await, Code::Ok);
        assert_eq!(
            holder.call(rpc::UPDATE_RESULT, tenant).await.code == Code::Ok,
            verbs == all
        );
        assert_eq!([&gate.row()["jti"], &gate.row()["jti"]], [jti; 2]);
    }
    assert_eq!(gate.stop(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn anyone_else_gets_nothing_even_with_the_mode_off() {
    let (site, mut gate) = start("mode = 'off'");
    let sign = |claims| site.key.sign(&claims);
    let email = |email| sign(developer(json!({"email": email})));
    let spent = sign(job(json!({})));
    let own = gate.exchange(&spent, &[]).await.1["access_token"]
        .as_str()
        .unwrap()
        .to_owned();
    gate.row();
    let (denied, invalid) = ((403, "access_denied"), (400, "invalid_grant"));
    for (case, (token, asked, (status, error), reason)) in [
        (
            sign(job(json!({"repository_id": "6666"}))),
            "",
            denied,
            "unknown_repository",
        ),
        (
            sign(job(json!({"repository": "buyer/web"}))),
            "",
            denied,
            "unknown_repository",
        ),
        (
            sign(job(json!({"repository_id": null}))),
            "",
            denied,
            "unknown_repository",
        ),
        (
            sign(job(
                json!({"repository": "example/other", "repository_id": "3"}),
            )),
            WEB,
            denied,
            "unknown_repository",
        ),
        (
            sign(job(json!({}))),
            DATA,
            (400, "invalid_target"),
            "tenant_mismatch",
        ),
        (
            sign(job(json!({}))),
            "system",
            (400, "invalid_target"),
            "tenant_mismatch",
        ),
        (
            sign(job(
                json!({"repository": "example/mono", "repository_id": "1002"}),
            )),
            "",
            (400, "invalid_request"),
            "tenant_required",
        ),
        (spent.clone(), "", invalid, "replayed"),
        (sign(payload(&spent)), "", invalid, "replayed"),
        (
            sign(job(json!({"jti": null}))),
            "",
            invalid,
            "missing_claim",
        ),
        (
            sign(developer(json!({"email_verified": false}))),
            "",
            denied,
            "unverified_email",
        ),
        (
            sign(developer(json!({"email_verified": "false"}))),
            "",
            denied,
            "unverified_email",
        ),
        (
            sign(developer(json!({"email_verified": null}))),
            "",
            denied,
            "unverified_email",
        ),
        (
            email("dev-a@notexample.com"),
            "",
            denied,
            "unknown_developer",
        ),
        (
            email("dev-a@example.com.evil.example"),
            "",
            denied,
            "unknown_developer",
        ),
        (
            email("dev-a@sub.example.com"),
            "",
            denied,
            "unknown_developer",
        ),
        (
            email("dev-a@ex\u{430}mple.com"),
            "",
            denied,
            "unknown_developer",
        ),
        (
            email("dev-a@example.com@evil.example"),
            "",
            denied,
            "unknown_developer",
        ),
        (
            email("dev-a@evil.example@example.com"),
            "",
            denied,
            "unknown_developer",
        ),
        (email("example.com"), "", denied, "unknown_developer"),
        (
            email("analyst@example.com"),
            DATA,
            (400, "invalid_target"),
            "tenant_mismatch",
        ),
        (
            sign(developer(json!({"aud": AUDIENCE}))),
            "",
            invalid,
            "wrong_audience",
        ),
        (
            sign(job(json!({"aud": "https://github.com/example"}))),
            "",
            invalid,
            "wrong_audience",
        ),
        (sign(job(json!({"exp": now()}))), "", invalid, "expired"),
        (
            sign(job(json!({"nbf": now() + 600}))),
            "",
            invalid,
            "not_yet_valid",
        ),
        (
            Key::new("first").sign(&job(json!({}))),
            "",
            invalid,
            "bad_signature",
        ),
        (
            site.key
                .sign_with(json!({"alg": "none"}), &developer(json!({}))),
            "",
            invalid,
            "bad_algorithm",
        ),
        (site.token(WEB, &VERBS), "", invalid, "unknown_issuer"),
        (own, "", invalid, "unknown_issuer"),
        ("opaque".to_owned(), "", invalid, "malformed_token"),
    ]
    .into_iter()
    .enumerate()
    {
        let (got, reply) = gate.exchange(&token, &form(asked)).await;
        let description = reply["error_description"]
            .as_str()
            .unwrap_or_else(|| panic!("case {case} got a token"));
        assert_eq!(
            (got, &reply),
            (
                status,
                &json!({"error": error, "error_description": description})
            ),
            "case {case}"
        );
        let row = gate.row();
        assert_eq!(
            json!([row["outcome"], row["reject_reason"], row["tenant"]]),
            json!(["reject", reason, null]),
            "case {case}"
        );
        let verified = error != "invalid_grant" || ["replayed", "missing_claim"].contains(&reason);
        assert_eq!(row["sub"].is_string(), verified, "case {case}");
    }
    assert_eq!(gate.stop(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subject_token_is_no_cell_token() {
    let (site, gate) = start("");
    let subject = site.key.sign(&job(
        json!({"tenant": WEB, "scopes": ["cas:Read tenant:web"]}),
    ));
    assert_eq!(
        gate.client().await.bearing(&subject).read(WEB).await,
        Code::Unauthenticated
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_job_token_is_spent_once_by_a_success_and_stays_spent_after_a_reload() {
    let (site, gate) = start("");
    let token = site.key.sign(&job(json!({})));
    assert_eq!(gate.exchange(&token, &form(DATA)).await.0, 400);
    let replies = futures_util::future::join_all((0..20).map(|_| gate.exchange(&token, &[]))).await;
    assert_eq!(
        replies.iter().filter(|(status, _)| *status == 200).count(),
        1
    );
    assert!(gate.reload());
    assert_eq!(gate.exchange(&token, &[]).await.1["error"], "invalid_grant");

    let login = site.key.sign(&developer(json!({"jti": "same"})));
    assert_eq!(
        [
            gate.exchange(&login, &[]).await.0,
            gate.exchange(&login, &[]).await.0
        ],
        [200; 2]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_form_is_refused_in_oauths_shape() {
    let (site, mut gate) = start("");
    let (grant, kind) = (
        "grant_type=urn:ietf:params:oauth:grant-type:token-exchange",
        "subject_token_type=urn:ietf:params:oauth:token-type:jwt",
    );
    let token = format!("subject_token={}", site.key.sign(&developer(json!({}))));
    let invalid = (400, "invalid_request", "reject malformed_request");
    for (body, expected) in [
        (String::new(), invalid),
        (r#"{"grant_type": "x"}"#.to_owned(), invalid),
        (format!("{grant}&{kind}"), invalid),
        (format!("{grant}&{token}"), invalid),
        (format!("{grant}&{kind}&{token}&{token}"), invalid),
        (
            format!("grant_type=password&{kind}&{token}"),
            (400, "unsupported_grant_type", "reject unsupported_grant"),
        ),
        (
            format!("{grant}&{kind}&{token}&x={}", "x".repeat(65 << 10)),
            (413, "invalid_request", "reject too_large"),
        ),
    ] {
        let response = gate
            .request("POST", "/v1/token/exchange")
            .body(body)
            .send()
            .await
            .unwrap();
        let (status, reply) = (
            response.status().as_u16(),
            response.json::<Value>().await.unwrap(),
        );
        assert_eq!(
            (status, reply["error"].as_str().unwrap(), &*gate.verdict()),
            expected
        );
    }
    assert_eq!(gate.get("/v1/token/exchange").await.0, 405);
    assert_eq!(gate.stop(), 0);
}

async fn mint(site: &Site, gate: &Gate) -> String {
    gate.exchange(&site.key.sign(&job(json!({}))), &[]).await.1["access_token"]
        .as_str()
        .unwrap()
        .to_owned()
}

#[tokio::test(flavor = "multi_thread")]
async fn another_verifier_can_use_the_published_keys() {
    let (site, gate) = start("");
    let document: Value =
        serde_json::from_str(&gate.get("/.well-known/openid-configuration").await.1).unwrap();
    assert_eq!(
        [&document["issuer"], &document["token_endpoint"]],
        [
            "https://cache.example",
            "https://cache.example/v1/token/exchange"
        ]
    );
    let published = gate
        .get(
            document["jwks_uri"]
                .as_str()
                .unwrap()
                .strip_prefix("https://cache.example")
                .unwrap(),
        )
        .await
        .1;
    assert!(!published.contains("\"d\""));

    let (token, keys) = (
        mint(&site, &gate).await,
        serde_json::from_str::<jsonwebtoken::jwk::JwkSet>(&published).unwrap(),
    );
    let header = jsonwebtoken::decode_header(&token).unwrap();
    let key =
        jsonwebtoken::DecodingKey::from_jwk(keys.find(&header.kid.unwrap()).unwrap()).unwrap();
    let mut rules = jsonwebtoken::Validation::new(header.alg);
    rules.set_audience(&[AUDIENCE]);
    assert_eq!(
        jsonwebtoken::decode::<Value>(&token, &key, &rules)
            .unwrap()
            .claims["tenant"],
        WEB
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn replicas_honour_each_others_tokens_and_operations_at_every_step_of_a_rotation() {
    let (site, first) = start("");
    site.keygen("new.pem");
    let gates = [first, site.gate("", &tables("signing_key = 'old.pem'"))];
    let clients = [gates[0].client().await, gates[1].client().await];
    let mut issued = Vec::new();
    for keys in [
        "signing_key = 'old.pem'\nretired_keys = ['new.pem']",
        "signing_key = 'new.pem'\nretired_keys = ['old.pem']",
    ] {
        site.sandbox
            .write("gate.toml", site.config("", &tables(keys)));
        for reloading in &gates {
            for (gate, client) in gates.iter().zip(&clients) {
                let token = mint(&site, gate).await;
                let operation = client
                    .bearing(&token)
                    .call(rpc::EXECUTE, WEB)
                    .await
                    .decode::<Operation>()
                    .name;
                issued.push((token, operation));
            }
            assert!(reloading.reload());
            for (client, (token, operation)) in clients
                .iter()
                .flat_map(|client| issued.iter().map(move |one| (client, one)))
            {
                assert_eq!(
                    client.bearing(token).call(rpc::WAIT, operation).await.code,
                    Code::Ok
                );
            }
        }
    }
    assert_eq!(
        gates[0]
            .get("/.well-known/jwks.json")
            .await
            .1
            .matches("\"kid\"")
            .count(),
        2
    );

    site.sandbox.write(
        "gate.toml",
        site.config("", &tables("signing_key = 'new.pem'")),
    );
    assert!(gates[0].reload());
    let ((old_token, old_operation), new) = (
        &issued[0],
        clients[0].bearing(&mint(&site, &gates[1]).await),
    );
    assert_eq!(
        clients[0].bearing(old_token).read(WEB).await,
        Code::Unauthenticated
    );
    assert_eq!(
        (
            new.read(WEB).await,
            new.call(rpc::WAIT, old_operation).await.code
        ),
        (Code::Ok, Code::NotFound)
    );
}
