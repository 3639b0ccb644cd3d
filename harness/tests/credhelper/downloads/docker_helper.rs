//! `docker-credential-gcp-auth`, alone and behind a real client and a real registry.

use hallpass_harness::{Endpoint, Identity, names};
use serde_json::json;
use sha2::{Digest, Sha256};

use super::servers::{Network, Registry, TokenService};
use crate::support::{Ran, Run, Sandbox, harness, in_loopback_namespace, snapshot, tool};

const NOT_FOUND: &str = "credentials not found in native keychain\n";

fn helper(sandbox: &Sandbox, command: &str, input: &str) -> Ran {
    let line = format!("docker-credential-gcp-auth {command}");
    sandbox.line(&line).run_with(input)
}

/// Writes an image in skopeo's `dir:` format, and returns its manifest.
fn write_image(sandbox: &Sandbox, folder: &str) -> String {
    let blob = |media_type: &str, contents: &[u8]| {
        let hash = hex::encode(Sha256::digest(contents));
        sandbox.write(format!("{folder}/{hash}"), contents);
        json!({"mediaType": media_type, "digest": format!("sha256:{hash}"), "size": contents.len()})
    };
    // An empty tar archive is two blocks of zeros.
    let layer = blob("application/vnd.oci.image.layer.v1.tar", &[0; 1024]);
    let layers = json!({"type": "layers", "diff_ids": [layer["digest"]]});
    let config = json!({"architecture": "amd64", "os": "linux", "rootfs": layers}).to_string();
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": "application/vnd.oci.image.manifest.v1+json",
        "config": blob("application/vnd.oci.image.config.v1+json", config.as_bytes()),
        "layers": [layer],
    });
    sandbox.write(format!("{folder}/manifest.json"), manifest.to_string());
    manifest.to_string()
}

#[test]
fn skopeo_pulls_from_googles_registry_and_from_no_other() {
    if tool("skopeo").is_none() || !in_loopback_namespace() {
        return;
    }
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Developer);
    // The token is cached, so the helper gives this same one.
    let token = sandbox.line("gcp-auth token").run().line();
    let login = format!("oauth2accesstoken:{token}");
    let tokens = TokenService::accepting(login.clone());
    let Some(registry) = Registry::start(&tokens, &tokens.mock.url("/token")) else {
        return;
    };
    let (google, other) = ("us-docker.pkg.dev", "registry.example");
    let network = Network::around(&mut sandbox);
    network.serve(&[google, other], registry.address());
    // As root, skopeo would keep its cache outside the home folder.
    sandbox.set("_CONTAINERS_ROOTLESS_UID", "1000");
    sandbox.set("XDG_RUNTIME_DIR", sandbox.path("tmp"));
    let copy = |sandbox: &Sandbox, arguments: &str| {
        let line = format!("skopeo --insecure-policy copy --preserve-digests {arguments}");
        sandbox.line(&line).run()
    };
    let manifest = write_image(&sandbox, "built");
    for name in ["team/app", "public/app"] {
        let target = format!("docker://{}/{name}", registry.address());
        let push = format!("--dest-tls-verify=false --dest-creds {login} dir:built {target}");
        copy(&sandbox, &push).success();
    }
    let pull = |sandbox: &Sandbox, host: &str, name: &str| {
        copy(sandbox, &format!("docker://{host}/{name} dir:pulled"))
    };
    let assert_denied = |ran: Ran| assert!(ran.stderr.contains("denied"), "{ran}");
    assert_denied(pull(&sandbox, google, "team/app"));

    let config = json!({"credHelpers": {google: "gcp-auth", other: "gcp-auth"}});
    sandbox.write(".docker/config.json", config.to_string());
    pull(&sandbox, google, "team/app").success();
    assert_eq!(sandbox.read("pulled/manifest.json"), manifest);

    // It is the same server under another name, so the token would have worked.
    assert_denied(pull(&sandbox, other, "team/app"));
    pull(&sandbox, other, "public/app").success();
}

#[test]
fn get_gives_the_token_of_gcp_auth_for_googles_hosts_only() {
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Developer);
    for server in ["ghcr.io", "http://gcr.io", "gcr.io.example", ""] {
        let ran = helper(&sandbox, "get", server);
        assert_eq!((ran.code, &*ran.stdout), (Some(1), NOT_FOUND), "{server}");
    }
    assert!(h.calls_to(Endpoint::Token).is_empty());

    let reply = helper(&sandbox, "get", "https://gcr.io\r\n").json();
    let token = sandbox.line("gcp-auth token").run().line();
    let expected =
        json!({"ServerURL": "https://gcr.io", "Username": "oauth2accesstoken", "Secret": token});
    assert_eq!(reply, expected);

    // A login that has been revoked is an error, and having no login at all is not.
    h.revoke_all(names::DEV_A);
    std::fs::remove_dir_all(sandbox.path("hallpass/cache")).unwrap();
    let ran = helper(&sandbox, "get", "gcr.io");
    assert!(
        ran.code == Some(1) && ran.stdout.contains("expired or revoked"),
        "{ran}"
    );
    sandbox = Sandbox::empty();
    snapshot!(helper(&sandbox, "get", "gcr.io"), @r"
    exit: 1
    --- stdout
    credentials not found in native keychain
    --- stderr
    docker-credential-gcp-auth: warning: not authenticated: found no Google credentials; run `gcp-auth login`, or set GOOGLE_APPLICATION_CREDENTIALS
    ");
}

#[test]
fn a_login_is_never_stored_and_never_silently_dropped() {
    let sandbox = Sandbox::empty();
    let store = |server: &str| {
        let login = json!({"ServerURL": server, "Username": "me", "Secret": "hunter2"});
        helper(&sandbox, "store", &login.to_string())
    };
    snapshot!(format!("{}{}", store("gcr.io"), store("ghcr.io")), @r"
    exit: 0
    --- stderr
    docker-credential-gcp-auth: warning: this login isn't stored; the identity is the one that `gcp-auth status` shows
    exit: 1
    --- stdout
    docker-credential-gcp-auth: this helper stores no logins, and serves only Google's registries; name it under `credHelpers` for those, and not as `credsStore`
    ");
    assert_eq!(helper(&sandbox, "erase", "gcr.io").line(), "");
    assert_eq!(helper(&sandbox, "list", "").json(), json!({}));
    assert!(sandbox.files("").is_empty());
}
