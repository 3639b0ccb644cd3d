//! The six rules for a token.

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde_json::{Value, json};
use tonic::Code;

use crate::support::gate::{
    AUDIENCE, Key, KeyServer, Site, VERBS, WEB, claims, eventually, now, rpc, with,
};

fn unsigned(header: &Value, claims: &Value) -> String {
    [header, claims]
        .map(|part| BASE64.encode(part.to_string()))
        .join(".")
}

#[tokio::test(flavor = "multi_thread")]
async fn every_way_to_fail_a_rule_is_unauthenticated_and_records_no_identity() {
    let (site, server) = (Site::new(), KeyServer::start(None));
    let (stranger, rsa, neighbour) = (
        Key::new("first"),
        Key::of_kind("rsa", "RS256"),
        Key::new("neighbour"),
    );
    let secret = json!({"kty": "oct", "kid": "shared", "k": BASE64.encode("a shared secret")});
    let (pinned, encrypting) = (
        with(rsa.jwk(), json!({"kid": "pinned", "alg": "PS256"})),
        with(rsa.jwk(), json!({"kid": "enc", "use": "enc"})),
    );
    site.sandbox.write(
        "jwks.json",
        json!({"keys": [site.key.jwk(), rsa.jwk(), secret, pinned, encrypting]}).to_string(),
    );
    site.sandbox
        .write("other.json", json!({"keys": [neighbour.jwk()]}).to_string());
    server.publish("/jwks", &[&stranger]);
    server.describe(&server.url);
    let mut gate = site.gate(
        "",
        "[[issuers]]\nissuer = 'https://other.example'\njwks_file = 'other.json'",
    );
    let client = gate.client().await;

    let good = claims(WEB, &VERBS);
    let token = site.key.sign(&good);
    let changed = |changes| site.key.sign(&with(good.clone(), changes));
    let hmac = |kid: &str, key: &[u8]| {
        let signed = unsigned(&json!({"alg": "HS256", "kid": kid}), &good);
        format!(
            "{signed}.{}",
            BASE64.encode(hmac::sign(
                &hmac::Key::new(hmac::HMAC_SHA256, key),
                signed.as_bytes()
            ))
        )
    };
    let (signed, signature) = token.rsplit_once('.').unwrap();
    let header = json!({"alg": "ES256", "kid": "first"});
    let mut tokens = vec![
        ("malformed_token", "opaque".to_owned()),
        ("malformed_token", signed.to_owned()),
        ("malformed_token", format!("{token}.more")),
        ("malformed_token", site.key.sign(&json!([good]))),
        (
            "malformed_token",
            changed(json!({"padding": "x".repeat(16 << 10)})),
        ),
        (
            "malformed_token",
            site.key.sign_with(json!({"crit": ["b64"]}), &good),
        ),
        ("unknown_issuer", changed(json!({"iss": null}))),
        (
            "unknown_issuer",
            changed(json!({"iss": "https://tokens.example/"})),
        ),
        (
            "unknown_issuer",
            stranger.sign(&with(good.clone(), json!({"iss": server.url}))),
        ),
        (
            "bad_algorithm",
            format!("{}.", unsigned(&json!({"alg": "none"}), &good)),
        ),
        (
            "bad_algorithm",
            format!(
                "{}.",
                unsigned(&json!({"alg": "None", "kid": "first"}), &good)
            ),
        ),
        (
            "bad_algorithm",
            site.key.sign_with(json!({"alg": null}), &good),
        ),
        ("bad_algorithm", hmac("first", site.key.public_bytes())),
        ("bad_algorithm", hmac("rsa", rsa.public_bytes())),
        ("bad_algorithm", hmac("shared", b"a shared secret")),
        ("bad_signature", stranger.sign(&good)),
        (
            "bad_signature",
            stranger.sign_with(json!({"jwk": stranger.jwk()}), &good),
        ),
        (
            "bad_signature",
            stranger.sign_with(
                json!({"jku": format!("{}/jwks", server.url), "x5u": server.url}),
                &good,
            ),
        ),
        ("bad_signature", format!("{signed}.")),
        (
            "bad_signature",
            format!("{signed}.{}", BASE64.encode([0; 64])),
        ),
        (
            "bad_signature",
            format!(
                "{}.{signature}",
                unsigned(&header, &with(good.clone(), json!({"sub": "admin"})))
            ),
        ),
        (
            "bad_signature",
            site.key.sign_with(json!({"kid": "rsa"}), &good),
        ),
        (
            "bad_signature",
            rsa.sign_with(json!({"kid": "pinned"}), &good),
        ),
        ("unknown_key", rsa.sign_with(json!({"kid": "enc"}), &good)),
        ("unknown_key", neighbour.sign(&good)),
        ("expired", changed(json!({"exp": now()}))),
        ("not_yet_valid", changed(json!({"nbf": now() + 600}))),
    ];
    let mut vary = |reason, claim: &str, values: Value| {
        tokens.extend(
            values
                .as_array()
                .unwrap()
                .iter()
                .map(|value| (reason, changed(json!({claim: value})))),
        );
    };
    vary(
        "wrong_audience",
        "aud",
        json!([
            null,
            "other",
            [],
            ["other"],
            format!("{AUDIENCE}.evil"),
            [[AUDIENCE]]
        ]),
    );
    for claim in ["sub", "jti"] {
        vary("missing_claim", claim, json!([null, "", 7]));
    }
    for claim in ["exp", "iat", "nbf"] {
        vary("missing_claim", claim, json!([null, "soon"]));
    }
    vary(
        "invalid_tenant",
        "tenant",
        json!([
            null,
            "",
            "web",
            "spoke-w",
            "spoke-Web",
            "spoke-web\n",
            [WEB]
        ]),
    );
    let read = "cas:Read tenant:spoke-web";
    vary(
        "invalid_scopes",
        "scopes",
        json!([
            null,
            read,
            ["cas:Read"],
            [read, "cas:Delete tenant:web"],
            [read, 1],
            ["cas:Read tenant:*"],
            ["*"]
        ]),
    );

    let mut callers: Vec<_> = tokens
        .iter()
        .map(|(reason, token)| (*reason, client.bearing(token)))
        .collect();
    let bearer = format!("Bearer {token}");
    callers.extend([
        ("missing_token", client.clone()),
        (
            "multiple_tokens",
            client.bearing(&token).and("authorization", &bearer),
        ),
        (
            "multiple_tokens",
            client
                .with("authorization", "Bearer x")
                .and("authorization", &bearer),
        ),
        (
            "malformed_token",
            client.with("authorization", &format!("{bearer}, {bearer}")),
        ),
        ("malformed_token", client.with("authorization", &token)),
        (
            "malformed_token",
            client.with("authorization", &format!("Basic {token}")),
        ),
    ]);
    // Get the good token into the gate's cache first. Tokens that resemble it must still be
    // refused.
    assert_eq!(
        (client.bearing(&token).read(WEB).await, gate.verdict()),
        (Code::Ok, "accept".into())
    );
    for (case, (reason, caller)) in callers.into_iter().enumerate() {
        let outcome = caller.call(rpc::GET_RESULT, WEB).await;
        assert_eq!(outcome.code, Code::Unauthenticated, "case {case}");
        assert!(!outcome.message.contains("eyJ"));
        let row = json!({
            "iss": null, "sub": null, "tenant": null, "jti": null, "rpc": "GetActionResult",
            "instance_name": WEB, "outcome": "reject", "reject_reason": reason,
        });
        assert_eq!(gate.row(), row, "case {case}: {}", outcome.message);
    }
    for rpc in rpc::ALL {
        assert_eq!(
            (client.call(rpc, WEB).await.code, gate.verdict()),
            (Code::Unauthenticated, "reject missing_token".into())
        );
    }
    assert_eq!(
        (
            gate.stop(),
            site.web.take_calls().len(),
            server.requests().len()
        ),
        (0, 1, 0)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn every_allowed_form_of_token_is_accepted() {
    let site = Site::new();
    let keys = ["ES256", "ES384", "RS256", "PS256", "EdDSA"].map(|kind| Key::of_kind(kind, kind));
    let mut published: Vec<_> = keys.iter().map(Key::jwk).collect();
    published.insert(0, json!({"kty": "AKP", "kid": "from the future"}));
    site.sandbox
        .write("jwks.json", json!({"keys": published}).to_string());
    let gate = site.gate("", "");
    let (client, good) = (gate.client().await, claims(WEB, &VERBS));
    let mut tokens: Vec<_> = keys.iter().map(|key| key.sign(&good)).collect();
    tokens.push(keys[2].sign_with(json!({"kid": null}), &good));
    for changes in [
        json!({"aud": ["other", AUDIENCE]}),
        json!({"scopes": ["cas:Read tenant:web"]}),
        json!({"exp": now() as f64 + 600.5}),
        json!({"padding": "x".repeat(11 << 10)}),
    ] {
        tokens.push(keys[0].sign(&with(good.clone(), changes)));
    }
    for (case, token) in tokens.iter().enumerate() {
        assert_eq!(
            client.bearing(token).read(WEB).await,
            Code::Ok,
            "case {case}"
        );
    }
    assert_eq!(
        client
            .with("authorization", &format!("bearer {}", tokens[0]))
            .read(WEB)
            .await,
        Code::Ok
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_remembered_token_ends_at_exp_but_its_stream_goes_on() {
    let site = Site::new();
    let gate = site.gate("", "");
    let client = gate.client().await;
    let mut started = None;
    eventually("a call fits into a short token's life", async || {
        let expires = now() + 2;
        let caller = client.bearing(
            &site
                .key
                .sign(&with(claims(WEB, &VERBS), json!({"exp": expires}))),
        );
        let mut upload = caller.open(&rpc::WRITE.path()).await;
        upload.send(&rpc::WRITE.request(WEB)).await;
        let in_time = caller.read(WEB).await == Code::Ok;
        started = Some((expires, caller, upload));
        in_time
    })
    .await;
    let (expires, caller, mut upload) = started.unwrap();
    eventually("the token expires", async || now() >= expires).await;
    assert_eq!(caller.read(WEB).await, Code::Unauthenticated);
    upload.send(&rpc::write("", b"more")).await.unwrap();
    upload.finish();
    assert_eq!(upload.outcome().await.code, Code::Ok);
}

#[tokio::test(flavor = "multi_thread")]
async fn leeway_forgives_an_early_token_and_never_a_late_one() {
    let site = Site::new();
    for (top, changes, verdict) in [
        ("", json!({"nbf": now() + 290}), "reject not_yet_valid"),
        (
            "clock_leeway_seconds = 300",
            json!({"nbf": now() + 290}),
            "accept",
        ),
        (
            "clock_leeway_seconds = 300",
            json!({"nbf": now() + 3000}),
            "reject not_yet_valid",
        ),
        (
            "clock_leeway_seconds = 300",
            json!({"exp": now() - 1}),
            "reject expired",
        ),
    ] {
        let mut gate = site.gate(top, "");
        let token = site.key.sign(&with(claims(WEB, &VERBS), changes));
        gate.client().await.bearing(&token).read(WEB).await;
        assert_eq!(gate.verdict(), verdict);
        std::fs::remove_file(&gate.audit_path).unwrap();
    }
}
