//! Configs that people wrote for a release, and the gate's routes.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use base64::prelude::*;
use hallpass_harness::{CellOptions, Identity, Issuer, names};
use serde_json::{Value, json};

use crate::recordings::{FIRST, RELEASES, SECOND, read};
use crate::support::gate::Gate;
use crate::support::{
    Authority, Run, Sandbox, harness, in_loopback_namespace, snapshot, wait_until,
};

/// Writes a key as the release's `keygen` did, and gives its public half.
fn write_key(sandbox: &Sandbox, name: &str) -> Vec<u8> {
    let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
    let pem = pem::Pem::new("PRIVATE KEY", key.to_pkcs8v1().unwrap().as_ref());
    sandbox.write(name, pem::encode(&pem).replace('\r', ""));
    key.public_key().as_ref().to_vec()
}

fn get(url: &str) -> reqwest::Result<reqwest::blocking::Response> {
    let client = reqwest::blocking::Client::builder().no_proxy();
    client.tls_certs_only([]).build()?.get(url).send()
}

#[test]
fn the_clients_settings_and_routes_are_followed() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let sandbox = Sandbox::new(&h, Identity::Developer);
    sandbox.write("hallpass/config.toml", read(FIRST, "configs/config.toml"));
    let ran = sandbox.line("gcp-auth status -o json").run();
    assert_eq!(ran.stderr, "");
    assert_eq!(ran.json()["project"], names::PROJECT);

    sandbox.write("WORKSPACE", "");
    sandbox.write(".hallpass.toml", read(FIRST, "configs/hallpass.toml"));
    let explain = |uri: &str| {
        let command = sandbox.line(&format!("bazel-credhelper explain-uri https://{uri}"));
        let lines = command.run().line();
        lines.lines().take(2).collect::<Vec<_>>().join("\n") + "\n"
    };
    let uris = ["example-public/a", "private/a"].map(|to| format!("storage.googleapis.com/{to}"));
    snapshot!(uris.map(|uri| explain(&uri)).concat(), @r"
    Route:         storage.googleapis.com/example-public ([HOME]/.hallpass.toml)
    Source:        none
    Route:         storage.googleapis.com ([HOME]/.hallpass.toml)
    Source:        google, from the gcloud-adc flow
    ");
}

#[test]
fn every_key_of_a_projects_config_is_taken() {
    let sandbox = Sandbox::empty();
    sandbox.write("infra/p/config.json", read(FIRST, "configs/config.json"));
    for module in ["app", "network"] {
        let code = read(FIRST, "stored/infra/p/app/main.tf");
        sandbox.write(format!("infra/p/{module}/main.tf"), code);
    }
    let ran = sandbox.line("tfo list").run().success();
    let place = |module| ran.stdout.find(module).unwrap();
    assert!(place("p/network") < place("p/app"), "{ran}");
    assert_eq!(ran.stderr, "");
}

#[test]
fn every_key_of_the_gates_config_is_taken() {
    if !in_loopback_namespace() {
        return;
    }
    let (h, sandbox) = (harness(), Sandbox::empty());
    Authority::new(&sandbox, "ca").equip(&sandbox);
    write_key(&sandbox, "signing-key.pem");
    write_key(&sandbox, "retired-key.pem");
    let keys = get(&h.jwks_url(Issuer::Tokens)).unwrap();
    sandbox.write("jwks.json", keys.text().unwrap());
    sandbox.write("bearer-token", "placeholder");
    for release in RELEASES {
        Gate::start(&sandbox, &read(release, "configs/every-key.toml")).stop();
    }
}

#[test]
fn every_source_of_a_route_is_taken() {
    let sandbox = Sandbox::empty();
    sandbox.write("WORKSPACE", "");
    sandbox.write("key", "from-a-file");
    sandbox.write(".hallpass.toml", read(SECOND, "configs/hallpass.toml"));
    let headers = |host: &str| {
        let request = json!({"uri": format!("https://{host}/file")}).to_string();
        let helper = sandbox.line("bazel-credhelper get");
        helper.run_with(request).json()["headers"].take()
    };
    let from_command = json!({"Authorization": ["Bearer placeholder"]});
    assert_eq!(headers("vault.example.com:8443"), from_command);
    let from_file = json!({"X-Key": ["from-a-file"]});
    assert_eq!(headers("files.example.com"), from_file);
    assert_eq!(headers("elsewhere.example.com"), Value::Null);
}

#[test]
fn every_key_of_tfo_toml_is_taken() {
    let sandbox = Sandbox::empty();
    sandbox.write("tfo.toml", read(SECOND, "configs/tfo.toml"));
    for module in ["app", "network", "retired/old"] {
        let code = "terraform {\n  backend \"gcs\" {}\n}\nvariable \"region\" {}";
        sandbox.write(format!("{module}/main.tf"), code);
    }
    let local = read(SECOND, "stored/infra/p/app/main.tf");
    sandbox.write("examples/demo/main.tf", local);
    for file in [
        "app/envs/dev.tfvars",
        "backend.hcl",
        "common.tfvars",
        "policies/a.json",
    ] {
        sandbox.write(file, "");
    }
    snapshot!(sandbox.line("tfo list").run(), @r"
    exit: 0
    --- stdout
    examples/demo
    network
    app@dev	after examples/demo, network
    ");
}

#[test]
fn the_example_gate_serves_its_routes_and_its_key() {
    if !in_loopback_namespace() {
        return;
    }
    let sandbox = Sandbox::empty();
    let key = write_key(&sandbox, "signing-key.pem");
    let _gate = Gate::start(&sandbox, &read(FIRST, "configs/gate.toml"));
    let get = |path: &str| get(&format!("http://127.0.0.1:8980{path}"));
    wait_until("it is ready", || get("/readyz").unwrap().status() == 200);
    for (path, status) in [
        ("/healthz", 200),
        ("/metrics", 200),
        ("/.well-known/openid-configuration", 200),
        ("/v1/token/exchange", 405),
    ] {
        assert_eq!(get(path).unwrap().status(), status, "{path}");
    }
    let published: Value = get("/.well-known/jwks.json").unwrap().json().unwrap();
    let x = BASE64_URL_SAFE_NO_PAD.encode(&key[1..33]);
    assert_eq!(published["keys"][0]["x"], x);
}
