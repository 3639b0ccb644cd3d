//! What the exchange checks before any rule: a token's audience, its times and its issuer's keys.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde_json::{Value, json};

use super::check::{people, reader};
use super::tokens::{gitlab, person};
use super::{READS, config, outcome, serve, site_with};
use crate::support::gate::{AUDIENCE, Gate, Key, Site, WEB, claims, now, with};
use crate::support::{Run, snapshot};

const GITLAB: &str = "https://gitlab.example.com";
/// The `exchange.issuer` of every site.
const URL: &str = "https://cache.example";

fn project_reader() -> String {
    reader(GITLAB, "project_id = 42")
}

async fn advertised_audience(gate: &Gate) -> Value {
    let (_, document) = gate.get("/.well-known/openid-configuration").await;
    serde_json::from_str::<Value>(&document).unwrap()["hallpass_audience"].take()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_for_the_gates_url_opens_that_gate_and_no_other() {
    let site = site_with(&project_reader());
    let mut gate = serve(&site);
    for (audience, expected) in [
        (json!(URL), "cas:Read"),
        (json!(["other", "https://CACHE.example:443/"]), "cas:Read"),
        (json!(AUDIENCE), "cas:Read"),
        (json!("https://staging.cache.example"), "wrong_audience aud"),
        (json!("https://cache.example:8443"), "wrong_audience aud"),
        (json!("https://cache.example/staging"), "wrong_audience aud"),
        (json!("http://cache.example"), "wrong_audience aud"),
    ] {
        let subject = gitlab("fix", json!({"aud": audience}));
        assert_eq!(
            outcome(&site, &mut gate, &subject).await,
            expected,
            "{audience}"
        );
    }
    assert_eq!(advertised_audience(&gate).await, URL);

    // A token that needs no exchange, such as a pod's, may have that audience too.
    let direct = with(
        claims(WEB, &["cas:Read", "actioncache:Read"]),
        json!({"aud": URL}),
    );
    let client = gate.client().await.bearing(&site.key.sign(&direct));
    assert_eq!(client.read(WEB).await, tonic::Code::Ok);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_that_names_an_audience_keeps_its_meaning() {
    let uploader = project_reader().replace("cas:Read", "cas:Write");
    for (own, for_url) in [("custom", "cas:Read"), (URL, "cas:Write")] {
        let site = site_with(&format!("{}{uploader}audience = '{own}'", project_reader()));
        let mut gate = serve(&site);
        for (audience, expected) in [(AUDIENCE, "cas:Read"), (own, "cas:Write"), (URL, for_url)] {
            let subject = gitlab("fix", json!({"aud": audience}));
            assert_eq!(
                outcome(&site, &mut gate, &subject).await,
                expected,
                "{own} {audience}"
            );
        }
        assert_eq!(advertised_audience(&gate).await, Value::Null);
    }

    // Jobs that switched to the URL would no longer match this rule.
    let site = site_with(&reader(
        GITLAB,
        &format!("project_id = 42, aud = '{AUDIENCE}'"),
    ));
    assert_eq!(advertised_audience(&serve(&site)).await, Value::Null);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_issuers_clock_may_be_a_minute_ahead_unless_the_config_says_otherwise() {
    let ahead = |seconds| json!({"nbf": now() + seconds, "iat": now() + seconds});
    let issued_ahead = |seconds| json!({"nbf": null, "iat": now() + seconds});
    for (top, accepted, refused) in [
        ("", [ahead(2), ahead(58)], 600),
        ("clock_leeway_seconds = 0", [ahead(0), issued_ahead(30)], 55),
        (
            "clock_leeway_seconds = 300",
            [ahead(290), issued_ahead(290)],
            600,
        ),
    ] {
        let site = site_with("");
        let text = format!("{top}\n{}", config(&site, &project_reader()));
        let mut gate = Gate::start(&site.sandbox, &text);
        let cases = (accepted.into_iter().map(|times| (times, "cas:Read"))).chain([
            (ahead(refused), "not_yet_valid nbf"),
            (issued_ahead(600), "not_yet_valid iat"),
            (json!({"exp": now()}), "expired exp"),
        ]);
        for (times, expected) in cases {
            let subject = gitlab("fix", times.clone());
            assert_eq!(
                outcome(&site, &mut gate, &subject).await,
                expected,
                "{top} {times}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_id_token_that_was_issued_to_another_client_is_refused() {
    let developers = people(GITLAB, "audience = 'cli'\nsubjects = ['Xq3-opaque']\n");
    let site = site_with(&(developers + &project_reader()));
    let mut gate = serve(&site);
    let login = |aud, azp| {
        person(
            GITLAB,
            "",
            json!({"aud": aud, "azp": azp, "project_id": 42}),
        )
    };
    let job = gitlab(
        "fix",
        json!({"aud": [AUDIENCE, "account"], "azp": "runner"}),
    );
    for (subject, expected) in [
        (login(json!(["cli", "wiki"]), json!("cli")), READS),
        (login(json!(["cli", "wiki"]), json!(null)), READS),
        // Google gives a token for one client to another client of the same project.
        (login(json!("cli"), json!("android")), READS),
        (
            login(json!(["cli", "wiki"]), json!("wiki")),
            "wrong_audience azp",
        ),
        // It doesn't become a job's token by being refused as a developer's.
        (
            login(json!(["cli", AUDIENCE]), json!("wiki")),
            "wrong_audience azp",
        ),
        // A job's audience is the gate and no OAuth client, so its `azp` is always another party.
        (job, "cas:Read"),
    ] {
        assert_eq!(
            outcome(&site, &mut gate, &subject).await,
            expected,
            "{subject}"
        );
    }
}

fn site_publishing(keys: &[Value]) -> Site {
    let site = site_with(&project_reader());
    let jwks = json!({"keys": keys}).to_string();
    site.sandbox.write("jwks.json", jwks);
    site
}

/// `jwk` with a zero byte in front of the integer `member`, as Java writes a positive number.
fn with_leading_zero(jwk: Value, member: &str) -> Value {
    let digits = BASE64.decode(jwk[member].as_str().unwrap()).unwrap();
    with(
        jwk,
        json!({member: BASE64.encode([vec![0], digits].concat())}),
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_are_read_as_issuers_publish_them() {
    let (rsa, ec) = (Key::of_kind("rsa", "RS256"), Key::new("ec"));
    let ed = Key::of_kind("ed", "EdDSA");
    let site = site_publishing(&[
        with_leading_zero(rsa.jwk(), "n"),
        with_leading_zero(ec.jwk(), "x"),
        with(ed.jwk(), json!({"alg": "Ed25519"})),
    ]);
    let gate = serve(&site);
    let subject = gitlab("fix", json!({}));
    for token in [
        rsa.sign(&subject),
        ec.sign(&subject),
        ed.sign(&subject),
        ed.sign_with(json!({"alg": "Ed25519"}), &subject),
    ] {
        let (status, reply) = gate.exchange(&token, &[]).await;
        assert_eq!(status, 200, "{reply}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_the_gate_cant_use_is_named() {
    let coordinate = BASE64.encode([1; 66]);
    let es512 = json!({"kid": "big", "kty": "EC", "crv": "P-521", "alg": "ES512", "x": coordinate, "y": coordinate});
    let short = json!({"kid": "short", "kty": "RSA", "n": BASE64.encode([255; 128]), "e": "AQAB"});
    let good = Key::new("good");
    let for_encryption = with(good.jwk(), json!({"kid": "wrap", "use": "enc"}));
    let check = |keys: &[Value]| {
        let site = site_publishing(keys);
        let ran = site
            .sandbox
            .line("reapi-gate check --config gate.toml")
            .run();
        // The fixture has another issuer with the same file.
        let lines = ran.stderr.lines().filter(|line| !line.contains(GITLAB));
        format!(
            "{} {}",
            ran.code.unwrap(),
            lines.collect::<Vec<_>>().join("\n")
        )
    };
    let mixed = [good.jwk(), es512.clone(), short, for_encryption.clone()];
    snapshot!([check(&[]), check(&[es512, for_encryption]), check(&mixed)].join("\n"), @r"
    1 reapi-gate: issuer https://tokens.example: jwks.json: its JWKS has no usable key; publish an RSA, P-256, P-384 or Ed25519 signing key
    1 reapi-gate: issuer https://tokens.example: jwks.json: its JWKS has no usable key: the key `big` uses ES512 (curve P-521), which the gate doesn't support, and the key `wrap` is not for signatures; publish an RSA, P-256, P-384 or Ed25519 signing key
    0 reapi-gate: warning: issuer https://tokens.example: the key `big` uses ES512 (curve P-521), which the gate doesn't support, so its tokens are refused
    reapi-gate: warning: issuer https://tokens.example: the key `short` has 1024 bits, and RSA needs 2048 to 8192, so its tokens are refused
    ");

    let site = site_publishing(&mixed);
    let gate = serve(&site);
    let mut said = Vec::new();
    for header in [
        json!({"alg": "ES512", "kid": "big"}),
        json!({"alg": "RS256", "kid": "short"}),
    ] {
        let token = good.sign_with(header, &gitlab("fix", json!({})));
        let (_, reply) = gate.exchange(&token, &[]).await;
        said.push(reply["error_description"].as_str().unwrap().to_owned());
    }
    snapshot!(said.join("\n"), @r"
    the token's algorithm is `ES512`, which the gate doesn't support; have its issuer sign with RS256, PS256, ES256, ES384 or EdDSA
    the token can't be verified, since the key `short` has 1024 bits, and RSA needs 2048 to 8192; have its issuer sign with another key
    ");
}
