//! Replicas of release 0.1.0 and of this one serve side by side, from one `gate.toml`.
//!
//! What they must agree on is pinned here. The ignored test holds the released program to the same
//! pins, and has each accept what the other made:
//! `RELEASED_GATE=PATH cargo test --test it gate::compatibility -- --include-ignored`

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tonic::Code;

use crate::support::gate::rpc::{self, Operation};
use crate::support::gate::{
    AUDIENCE, Gate, ISSUER, Key, Site, Upstream, VERBS, WEB, claims, payload, with,
};
use crate::support::{binary, skip};

const KID: &str = "9tKt3byWYwQNLc3MMpdkqDLh8ogoHbRGeGHQvSHkjjw";
const NAME_UNDER_KEY: &str =
    "spoke-web/operations/v1.NsCR_0vioEZz3hY_rBy-iYnctYSaFe_w3gWWXai5yqU/backend/operations/7";
const NAME_WITHOUT_KEY: &str =
    "spoke-web/operations/v1.DTiUOeSu7ubm7JjzMGvIeDE7S4d9iTr9ETIT10IeBCg/backend/operations/7";
const EXCHANGE: &str = "https://cache.example";

/// A fixed P-256 key in SEC 1 DER format. It is derived from a public string, and isn't a secret.
fn known_key() -> Vec<u8> {
    let curve = b"\xa0\x0a\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07";
    [
        b"\x30\x31\x02\x01\x01\x04\x20",
        &Sha256::digest("no secret")[..],
        curve,
    ]
    .concat()
}

/// Serves a config that uses only keys that release 0.1.0 knows.
fn serve(site: &Site, program: &std::path::Path, with_exchange: bool) -> Gate {
    site.sandbox.write(
        "key.pem",
        pem::encode(&pem::Pem::new("EC PRIVATE KEY", known_key())),
    );
    let mut tables = format!("[tenants.default]\nupstream = '{}'\n", site.data.url());
    if with_exchange {
        tables += &format!(
            "[exchange]\nissuer = '{EXCHANGE}'\nsigning_key = 'key.pem'\n\
             [exchange.github]\nissuer = 'https://jobs.example'\njwks_file = 'jwks.json'\n\
             repositories = [{{ repository = 'example/web', repository_id = '1001', tenant = '{WEB}' }}]"
        );
    }
    let config = format!(
        "listen = '127.0.0.1:0'\naudit_log = 'audit.jsonl'\n\
         issuers = [{{ issuer = '{ISSUER}', jwks_file = 'jwks.json' }}]\n\
         [tenants.{WEB}]\nupstream = '{}'\n{tables}",
        site.web.url()
    );
    let name = format!("gate-{with_exchange}.toml");
    site.sandbox.write(&name, config);
    let mut command = site.sandbox.command(program);
    command.args(["serve", "--config", &name]);
    Gate::spawn(&site.sandbox, command)
}

async fn minted(site: &Site, gate: &Gate) -> String {
    let job = json!({
        "iss": "https://jobs.example", "repository": "example/web", "repository_id": "1001",
        "ref": "refs/heads/main", "event_name": "push", "tenant": null, "scopes": null,
    });
    let (_, reply) = gate
        .exchange(&site.key.sign(&with(claims(WEB, &[]), job)), &[])
        .await;
    reply["access_token"].as_str().unwrap().to_owned()
}

async fn assert_pins(program: &std::path::Path) {
    let site = Site::new();
    let (gate, keyless) = (serve(&site, program, true), serve(&site, program, false));
    let token = minted(&site, &gate).await;
    let header = BASE64_URL_SAFE_NO_PAD
        .decode(token.split('.').next().unwrap())
        .unwrap();
    let header: Value = serde_json::from_slice(&header).unwrap();
    assert_eq!(header, json!({"alg": "ES256", "typ": "JWT", "kid": KID}));
    let found = payload(&token);
    let now = found["iat"].as_i64().unwrap();
    let shape = json!({
        "iss": EXCHANGE, "aud": AUDIENCE, "sub": "builder", "jti": found["jti"].as_str().unwrap(),
        "iat": now, "nbf": now - 30, "exp": now + 3600, "git_ref": "refs/heads/main",
        "tenant": WEB, "scopes": VERBS.map(|verb| format!("{verb} tenant:{WEB}")),
    });
    assert_eq!(found, shape);

    let from_a_replica = Key::from_der(KID, &known_key()).sign_with(header, &shape);
    let clients = [
        gate.client().await.bearing(&from_a_replica),
        site.client(&keyless, WEB).await,
    ];
    for (client, name) in clients.iter().zip([NAME_UNDER_KEY, NAME_WITHOUT_KEY]) {
        assert_eq!(
            client
                .call(rpc::EXECUTE, WEB)
                .await
                .decode::<Operation>()
                .name,
            name
        );
        site.web.only_call();
        assert_eq!(client.call(rpc::WAIT, name).await.code, Code::Ok);
        assert_eq!(
            site.web.only_call().messages,
            [rpc::WAIT.request(Upstream::OPERATION)]
        );
    }

    // The empty name is `default` at the backend, other headers pass, and nothing new is served.
    let client = site
        .client(&gate, "default")
        .await
        .with("x-anything", "kept");
    assert_eq!(client.read("").await, Code::Ok);
    let seen = site.data.only_call();
    assert_eq!(seen.messages, [rpc::FIND_MISSING.request("default")]);
    assert_eq!(seen.metadata["x-anything"], "kept");
    assert_eq!(client.read("main").await, Code::PermissionDenied);
    let stranger = gate.client().await;
    assert_eq!(stranger.read("").await, Code::Unauthenticated);
    for rpc in [rpc::FETCH_BLOB, rpc::LIFECYCLE] {
        for client in [&client, &stranger] {
            assert_eq!(client.call(rpc, "").await.code, Code::Unimplemented);
        }
    }
    assert_eq!(gate.get("/metrics").await.0, 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn tokens_operation_names_and_a_released_config_are_what_they_were() {
    assert_pins(&binary("reapi-gate")).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the released program"]
async fn the_release_meets_the_same_pins_and_each_accepts_the_others_work() {
    let Some(released) = std::env::var_os("RELEASED_GATE") else {
        return skip("RELEASED_GATE").unwrap_or(());
    };
    assert_pins(released.as_ref()).await;
    let site = Site::new();
    let [old, new] =
        [released.into(), binary("reapi-gate")].map(|program| serve(&site, &program, true));
    for (maker, taker) in [(&old, &new), (&new, &old)] {
        let token = minted(&site, maker).await;
        let started = maker
            .client()
            .await
            .bearing(&token)
            .call(rpc::EXECUTE, WEB)
            .await;
        let client = taker.client().await.bearing(&token);
        assert_eq!(
            client
                .call(rpc::WAIT, &started.decode::<Operation>().name)
                .await
                .code,
            Code::Ok
        );
    }
}
