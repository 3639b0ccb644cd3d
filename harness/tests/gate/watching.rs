//! Files that change under a running gate, with no signal.

use std::fs;
use std::os::unix::fs::symlink;

use serde_json::json;
use tonic::Code;

use super::tls::connect;
use crate::support::Authority;
use crate::support::gate::{Gate, Key, Site, VERBS, WEB, claims, eventually};

const WATCH: &str = "watch_seconds = 1";

/// Kubernetes writes a new folder, and swaps the link that every file's link goes through.
#[tokio::test(flavor = "multi_thread")]
async fn a_config_map_is_followed_and_a_bad_version_changes_nothing() {
    let site = Site::new();
    let publish = |version: &str, top: &str| {
        let config = site.config(top, "").replace("watch_seconds = 0", "");
        site.sandbox.write(format!("{version}/gate.toml"), config);
        symlink(version, site.sandbox.path("..new")).unwrap();
        fs::rename(site.sandbox.path("..new"), site.sandbox.path("..data")).unwrap();
    };
    publish("..1", "mode = 'warn'");
    symlink("..data/gate.toml", site.sandbox.path("gate.toml")).unwrap();
    let gate = Gate::spawn(
        &site.sandbox,
        site.sandbox.line("reapi-gate serve --config gate.toml"),
    );
    let client = gate.client().await;

    publish("..2", "mode = 'enfroce'");
    gate.wait_to_say("keeping the old config");
    assert_eq!(client.read(WEB).await, Code::Ok);
    publish("..3", "mode = 'enforce'");
    gate.wait_to_say("reloaded gate.toml");
    assert_eq!(client.read(WEB).await, Code::Unauthenticated);
    for result in ["ok", "failed"] {
        assert_eq!(
            gate.metric(&format!("reloads_total{{result=\"{result}\"}}"))
                .await,
            1
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_password_and_keys_are_read_again_even_when_they_come_after_the_config() {
    let site = Site::new();
    site.keygen("key.pem");
    let top = format!(
        "{WATCH}\nexchange = {{ issuer = 'https://cache.example', signing_key = 'key.pem' }}"
    );
    let gate = site.gate(&top, "");
    let client = site.client(&gate, WEB).await;
    site.sandbox.write(
        "gate.toml",
        site.config_with(&top, "upstream_headers.x-key.file = 'password'"),
    );
    gate.wait_to_say("password doesn't exist");
    for password in ["one", "two"] {
        site.sandbox.write("password", password);
        eventually("the backend gets the password", async || {
            assert_eq!(client.read(WEB).await, Code::Ok);
            site.web
                .only_call()
                .metadata
                .get("x-key")
                .is_some_and(|sent| sent == password)
        })
        .await;
    }

    let published = gate.get("/.well-known/jwks.json").await;
    site.keygen("next.pem");
    fs::rename(site.sandbox.path("next.pem"), site.sandbox.path("key.pem")).unwrap();
    eventually("the new key is published", async || {
        gate.get("/.well-known/jwks.json").await != published
    })
    .await;

    let next = Key::new("next");
    site.sandbox
        .write("jwks.json", json!({"keys": [next.jwk()]}).to_string());
    eventually("the old key is withdrawn", async || {
        client.read(WEB).await == Code::Unauthenticated
    })
    .await;
    assert_eq!(
        client
            .bearing(&next.sign(&claims(WEB, &VERBS)))
            .read(WEB)
            .await,
        Code::Ok
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_renewed_certificate_is_served() {
    let site = Site::new();
    let [old, new] = ["old", "new"].map(|name| Authority::new(&site.sandbox, name));
    old.equip(&site.sandbox);
    let gate = site.gate(WATCH, "[tls]\ncert_file = 'tls.crt'\nkey_file = 'tls.key'");
    assert!(connect(&new, &gate).await.is_none());
    new.equip(&site.sandbox);
    eventually("the new certificate is served", async || {
        connect(&new, &gate).await.is_some()
    })
    .await;
}
