//! `gate.toml` and the files that it names.

use std::fs;

use serde_json::json;
use tonic::Code;

use crate::support::gate::{Gate, Key, KeyServer, Site, VERBS, WEB, claims, rpc, with};
use crate::support::{Run, Sandbox, repository, snapshot};

fn example() -> String {
    fs::read_to_string(repository().join("fixtures/gate/gate.toml")).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_example_works_for_each_kind_of_caller() {
    let (site, server) = (Site::new(), KeyServer::start(None));
    site.sandbox.write("etc/gate.toml", example());
    site.sandbox
        .line("reapi-gate keygen --output etc/signing-key.pem")
        .run()
        .success();
    snapshot!(site.sandbox.line("reapi-gate check --config etc/gate.toml").run(), @r"
    exit: 0
    --- stdout
    etc/gate.toml is valid: mode enforce, tenants spoke-data, spoke-web
    ");

    // Only the ports change, since a test can't count on fixed ones.
    let config = example()
        .replace("listen = \"127.0.0.1:8980", "listen = \"127.0.0.1:0")
        .replace("grpc://127.0.0.1:9091", &site.web.url())
        .replace("grpc://127.0.0.1:9092", &site.data.url())
        .replace("http://127.0.0.1:9000", &server.url);
    site.sandbox.write("etc/gate.toml", config);
    let [tokens, kubernetes, github, google] =
        ["tokens", "kubernetes", "github", "google"].map(|name| {
            let key = Key::of_kind(name, "RS256");
            server.publish(&format!("/jwks/{name}"), &[&key]);
            key
        });
    let mut gate = Gate::spawn(
        &site.sandbox,
        site.sandbox.line("reapi-gate serve --config etc/gate.toml"),
    );
    gate.audit_path = site.sandbox.path("etc/audit.jsonl");
    let sign = |key: &Key, changes| {
        key.sign(&with(
            with(claims(WEB, &[]), json!({"tenant": null, "scopes": null})),
            changes,
        ))
    };
    let exchanged = async |token: String| {
        gate.exchange(&token, &[]).await.1["access_token"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let pod = json!({"iss": "https://kubernetes.default.svc.cluster.local", "sub": "system:serviceaccount:gf-rbe:gf-reapi-cell-pr"});
    let job = json!({
        "iss": "https://token.actions.githubusercontent.com", "repository": "example/web", "repository_id": "1001",
        "ref": "refs/heads/main", "event_name": "push",
    });
    let developer = json!({
        "iss": "https://accounts.google.com", "aud": "example-client.apps.googleusercontent.com",
        "email": "dev-a@example.com", "email_verified": true,
    });
    for (token, write) in [
        (tokens.sign(&claims(WEB, &VERBS)), Code::Ok),
        (sign(&kubernetes, pod), Code::PermissionDenied),
        (exchanged(sign(&github, job)).await, Code::Ok),
        (
            exchanged(sign(&google, developer)).await,
            Code::PermissionDenied,
        ),
    ] {
        let client = gate.client().await.bearing(&token);
        assert_eq!(
            (
                client.read(WEB).await,
                client.call(rpc::UPDATE_RESULT, WEB).await.code
            ),
            (Code::Ok, write)
        );
    }
    assert_eq!(gate.stop(), 10);
}

#[test]
fn the_config_in_the_kubernetes_manifests_is_valid() {
    let manifest = fs::read_to_string(repository().join("deploy/kubernetes/gate.yaml")).unwrap();
    let config = manifest
        .split_once("gate.toml: |\n")
        .unwrap()
        .1
        .split_once("\n---")
        .unwrap()
        .0;
    let sandbox = Sandbox::empty();
    let issued = rcgen::generate_simple_self_signed(["cache.example.com".to_owned()]).unwrap();
    let account = "var/run/secrets/kubernetes.io/serviceaccount";
    for file in ["etc/reapi-gate-tls/tls.crt", &format!("{account}/ca.crt")] {
        sandbox.write(file, issued.cert.pem());
    }
    sandbox.write(
        "etc/reapi-gate-tls/tls.key",
        issued.signing_key.serialize_pem(),
    );
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    sandbox.write("etc/reapi-gate-keys/signing-key.pem", key.serialize_pem());
    sandbox.write(format!("{account}/token"), "token");
    sandbox.write("gate.toml", config.replace("= \"/", "= \""));
    assert_eq!(
        sandbox
            .line("reapi-gate check --config gate.toml")
            .run()
            .success()
            .stderr,
        ""
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn files_read_the_same_however_they_were_saved() {
    let site = Site::new();
    site.keygen("key.pem");
    let tables = "[exchange]\nissuer = ' https://cache.example '\nsigning_key = 'key.pem'\njob_token_seconds = '600'";
    let config = site.config("mode = 'Enforce'\nworkers = '1'", tables);
    let jwks = format!("{:#}", json!({"keys": [site.key.jwk()]}));
    let files = [
        ("gate.toml", config),
        ("jwks.json", jwks),
        ("key.pem", site.sandbox.read("key.pem")),
    ];
    let ways: [fn(&str) -> Vec<u8>; 6] = [
        |text| text.into(),
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| format!("\n  {}\n\n", text.replace('\n', " \n\t")).into(),
        |text| {
            format!("\u{feff}{}", text.replace('\n', "\r\n"))
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect()
        },
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    let mut published = Vec::new();
    for (way, save) in ways.iter().enumerate() {
        let folder = format!("ma célule {way}");
        for (name, text) in &files {
            site.sandbox.write(format!("{folder}/{name}"), save(text));
        }
        let gate = Gate::spawn(
            &site.sandbox,
            site.sandbox
                .line(&format!("reapi-gate serve --config '{folder}/gate.toml'")),
        );
        assert_eq!(
            site.client(&gate, WEB).await.read(WEB).await,
            Code::Ok,
            "way {way}"
        );
        published.push(gate.get("/.well-known/jwks.json").await);
        let explain = site.sandbox.line(&format!(
            "reapi-gate explain --config '{folder}/gate.toml' --rpc Read --instance {WEB}"
        ));
        explain
            .run_with(save(&format!("{}\n", site.token(WEB, &VERBS))))
            .success();
    }
    published.dedup();
    assert!(matches!(published[..], [(200, _)]));
}

/// The stderr of `check` on the example, after each change in turn.
fn check_each(changes: &[(&str, &str)], code: i32) -> String {
    let sandbox = Sandbox::empty();
    sandbox
        .line("reapi-gate keygen --output signing-key.pem")
        .run()
        .success();
    sandbox.write("huge", " ".repeat((1 << 20) + 1));
    sandbox.write("latin", b"caf\xe9");
    sandbox.write(
        "ed25519.pem",
        rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519)
            .unwrap()
            .serialize_pem(),
    );
    let check = |(old, new): &(&str, &str)| {
        assert!(example().contains(old), "{old}");
        sandbox.write("gate.toml", example().replace(old, &new.replace('&', old)));
        let ran = sandbox.line("reapi-gate check --config gate.toml").run();
        assert!(
            ran.code == Some(code) && ran.stderr.lines().count() == 1,
            "{new}: {ran}"
        );
        ran.stderr.replace("reapi-gate: ", "")
    };
    changes.iter().map(check).collect()
}

#[test]
fn a_typo_in_any_table_is_an_error() {
    let example = example();
    let heads = example.lines().filter(|line| line.starts_with('['));
    let changes: Vec<_> = heads
        .chain(["mode = \"enforce\""])
        .map(|head| (head, "&\ntypo = 1"))
        .collect();
    let more = [
        ("[exchange]", "[ac_writers]\ntypo = []\n&"),
        ("[exchange]", "[tls]\ntypo = 1\n&"),
    ];
    let errors = check_each(&[&changes[..], &more].concat(), 1);
    assert_eq!(
        errors.matches("unknown field `typo`").count(),
        12,
        "{errors}"
    );
}

#[test]
fn a_config_that_cant_be_meant_names_its_fault() {
    let tokens = "jwks_url = \"http://127.0.0.1:9000/jwks/tokens\"";
    let isolated = "advertise_api_2_0 = true";
    let changes = [
        ("enforce", "enforcing"),
        ("mode =", "version = 2\n&"),
        ("mode =", "max_message_bytes = 5\n&"),
        ("\"127.0.0.1:8980\"", "8980"),
        ("audit.jsonl", "gone/&"),
        ("tenants.spoke-data", "tenants.Data"),
        ("grpc://127.0.0.1:9092", "127.0.0.1:9092"),
        (
            "grpc://127.0.0.1:9092",
            "grpc://user:hunter2@127.0.0.1:9092",
        ),
        ("127.0.0.1:9092", "localhost:9091"),
        (
            "9091\"\nadvertise_api_2_0 = true",
            "9092\"\nupstream_isolates_instances = true",
        ),
        (isolated, "upstream_instance = 'a/blobs'"),
        (isolated, "upstream_ca_file = 'ca.pem'"),
        (isolated, "upstream_key_file = 'key.pem'"),
        ("https://tokens.example", "http://127.0.0.1:8980"),
        (tokens, "&\njwks_file = 'f'"),
        (tokens, "jwks_url = 'file:///keys'"),
        (tokens, "jwks_file = 'gone'"),
        (tokens, "jwks_file = 'huge'"),
        (tokens, "jwks_file = 'latin'"),
        (tokens, "jwks_file = 'signing-key.pem'"),
        (tokens, "&\nca_file = 'signing-key.pem'"),
        ("\"cas:Read\"", "'cas:read'"),
        ("\"cas:Read\"", "'system:*'"),
        ("\"cas:Read\"", "'cas:Read tenant:data'"),
        ("[exchange]", "[ac_writers]\n&"),
        ("signing-key.pem", "gone.pem"),
        ("signing-key.pem", "ed25519.pem"),
        ("signing_key", "developer_token_seconds = 301\n&"),
        ("repository_id = \"1001\"", ""),
        ("1001", "R_kgDO"),
        ("[\"spoke-web\"]", "['system']"),
        ("email_domains", "scopes = ['cas:Write']\n&"),
        ("[\"example.com\"]", "['*.example.com']"),
        ("[\"example.com\"]", "[]"),
        (
            "https://accounts.google.com",
            "https://token.actions.githubusercontent.com",
        ),
    ];
    snapshot!(check_each(&changes, 1), @r#"
    gate.toml: `mode`: expected off, warn or enforce at line 2; correct it and try again
    gate.toml has format version 2, and this release reads version 1; upgrade Hallpass
    gate.toml: `max_message_bytes`: expected a number from 65536 to 1073741824 at line 2; correct it and try again
    gate.toml: `listen` is not HOST:PORT; write it like "0.0.0.0:8980"
    the folder of gone/audit.jsonl doesn't exist; create it, or change `audit_log`
    gate.toml: `tenants.Data`: expected a tenant: 2 to 63 of a-z, 0-9 and `-` that start with a letter, with or without `spoke-` in front at line 10; correct it and try again
    gate.toml: `tenants.spoke-data.upstream`: expected grpc://HOST:PORT or grpcs://HOST:PORT at line 11; correct it and try again
    gate.toml: `tenants.spoke-data.upstream`: expected grpc://HOST:PORT or grpcs://HOST:PORT at line 11; correct it and try again
    gate.toml: tenants spoke-data and spoke-web share grpc://localhost:[PORT], which may serve one's data to the other; give each its own, or set `upstream_isolates_instances = true` on both and run `check --probe`
    gate.toml: tenants spoke-data and spoke-web share grpc://127.0.0.1:[PORT], which may serve one's data to the other; give each its own, or set `upstream_isolates_instances = true` on both and run `check --probe`
    gate.toml: `tenants.spoke-data.upstream_instance` is not an instance name; leave out empty segments and reserved words such as `blobs` and `uploads`
    gate.toml: `tenants.spoke-data` names certificates for an upstream without TLS; use grpcs://
    gate.toml: `tenants.spoke-data` has only one of `upstream_cert_file` and `upstream_key_file`; give both or neither
    gate.toml: issuer http://127.0.0.1:[PORT] is listed twice; keep one entry, and none for the exchange's own issuer
    gate.toml: issuer https://tokens.example has both `jwks_url` and `jwks_file`; keep one
    gate.toml: `issuers[0].jwks_url`: expected an http or https URL at line 17; correct it and try again
    issuer https://tokens.example: gone doesn't exist; create it or correct the path
    issuer https://tokens.example: huge is larger than 1 MiB; check that it is the right input
    issuer https://tokens.example: latin is not UTF-8 or UTF-16 text; save it as UTF-8
    issuer https://tokens.example: signing-key.pem is not valid JSON: invalid number at line 1 column 2; correct it and try again
    issuer https://tokens.example: signing-key.pem holds no PEM certificate; name a file that does
    gate.toml: subject system:serviceaccount:gf-rbe:gf-reapi-cell-pr has an unknown scope; use cas:Read, cas:Write, actioncache:Read, actioncache:Write, remoteexecution:Run or system:*
    gate.toml: subject system:serviceaccount:gf-rbe:gf-reapi-cell-pr has a scope outside its tenant spoke-web; remove it; `system:*` needs tenant `system`
    gate.toml: subject system:serviceaccount:gf-rbe:gf-reapi-cell-pr has a scope outside its tenant spoke-web; remove it; `system:*` needs tenant `system`
    gate.toml: [ac_writers] restricts nothing; give it `subjects`, `worker_image_digests` or `git_refs`, or remove it
    gone.pem doesn't exist; make one with `reapi-gate keygen --output FILE`
    ed25519.pem is not a P-256 private key; make one with `reapi-gate keygen --output FILE`
    gate.toml: `exchange.developer_token_seconds`: expected a number from 1 to 300 at line 31; correct it and try again
    gate.toml: `exchange.github.repositories[0]`: missing field `repository_id` at line 37; correct it and try again
    gate.toml: the `repository_id` of example/web is not a number; get it with `gh api repos/example/web --jq .id`
    gate.toml: the exchange can't mint tokens for tenant `system`; name another tenant
    gate.toml: `exchange.developers[0].scopes`: unknown field `scopes`, expected one of `audience`, `jwks_url`, `jwks_file`, `ca_file`, `bearer_token_file`, `issuer`, `emails`, `email_domains`, `subjects`, `hosted_domain`, `tenants`, `groups`, `groups_claim`, `login_client_id`, `login_client_secret`, `login_scopes`, `login_redirect_uri`, `login_prompt` at line 46; correct it and try again
    gate.toml: an `email_domains` entry of https://accounts.google.com has `@` or `*`; list each exact domain, like "example.com"
    gate.toml: the developers of https://accounts.google.com admit nobody; add `emails`, `email_domains`, `subjects` or `groups`
    gate.toml: https://token.actions.githubusercontent.com can't also be an issuer of developers; name your identity provider in [[exchange.developers]]
    "#);
}

#[test]
fn a_tenants_table_that_cant_be_meant_names_its_fault() {
    let web = "[tenants.spoke-web]";
    let upstream = "\"grpc://127.0.0.1:9091\"";
    let changes = [
        ("mode =", "admin_listen = '8981'\n&"),
        ("mode =", "admin_listen = '127.0.0.1:8980'\n&"),
        ("mode =", "max_buffer_mib = 63\n&"),
        ("mode =", "peer_limits.calls_per_second = 0\n&"),
        (upstream, "[]"),
        (upstream, "[&, &]"),
        (upstream, "'unix://cache.sock'"),
        (upstream, "[&, 'grpc://localhost:9092']"),
        (web, "&\nasset_upstream = 'grpc://127.0.0.1:9092'"),
        (web, "&\ninstances = ['a/blobs']"),
        (web, "&\ninstances = ['a/*/']"),
        (web, "&\ninstances = ['spoke-*']"),
        (web, "&\nanonymous = ['cas:Write']"),
        (web, "&\nforward_headers = ['X-Forwarded-*']"),
        (web, "&\nforward_headers = ['a b']"),
        (web, "&\nupstream_headers.authorization = 'hunter2'"),
        (web, "&\nupstream_headers.x-hallpass-tenant.env = 'A'"),
        (web, "&\nupstream_headers.x-key.env = 'UNSET_KEY'"),
        (web, "&\nupstream_headers.x-key.file = 'gone'"),
        (web, "&\nupstream_headers.x-key.file = 'signing-key.pem'"),
        (web, "&\nbes_headers.x-key.file = 'gone'"),
        (web, "&\nlimits.calls_in_flight = 0"),
        (web, "&\nlimits.calls = 1"),
    ];
    snapshot!(check_each(&changes, 1), @r#"
    gate.toml: `admin_listen` is not HOST:PORT; write it like "127.0.0.1:[PORT]"
    gate.toml: `admin_listen` is the same as `listen`; give it a port of its own
    gate.toml: `max_buffer_mib` is less than four times `max_message_bytes`; raise it to 64, or lower the other
    gate.toml: `peer_limits.calls_per_second`: expected a number from 1 to 1000000000 at line 2; correct it and try again
    gate.toml: `tenants.spoke-web.upstream`: expected at least one address at line 7; correct it and try again
    gate.toml: `tenants.spoke-web.upstream`: grpc://127.0.0.1:[PORT] is listed twice at line 7; correct it and try again
    gate.toml: `tenants.spoke-web.upstream`: expected unix:///PATH, with three slashes at line 7; correct it and try again
    gate.toml: tenants spoke-data and spoke-web share grpc://127.0.0.1:[PORT], which may serve one's data to the other; give each its own, or set `upstream_isolates_instances = true` on both and run `check --probe`
    gate.toml: tenants spoke-data and spoke-web share grpc://127.0.0.1:[PORT], which may serve one's data to the other; give each its own, or set `upstream_isolates_instances = true` on both and run `check --probe`
    gate.toml: `tenants.spoke-web.instances`: `a/blobs` can match no instance name: it has an empty segment, a reserved word such as `blobs`, or an unusual character at line 7; correct it and try again
    gate.toml: `tenants.spoke-web.instances`: `a/*/` can match no instance name: it has an empty segment, a reserved word such as `blobs`, or an unusual character at line 7; correct it and try again
    gate.toml: an instance name belongs both to spoke-data, as `spoke-data`, and to spoke-web, as `spoke-*`; change `instances`, so that each name has one tenant
    gate.toml: `tenants.spoke-web.anonymous`: expected only cas:Read and actioncache:Read at line 7; correct it and try again
    gate.toml: `tenants.spoke-web.forward_headers`: a caller's `x-forwarded-*` never passes at line 7; correct it and try again
    gate.toml: `tenants.spoke-web.forward_headers`: expected headers' names, or patterns such as "x-trace-*" at line 7; correct it and try again
    gate.toml: `tenants.spoke-web.upstream_headers.authorization`: expected { file = "PATH" } or { env = "NAME" } at line 7; correct it and try again
    gate.toml: `tenants.spoke-web.upstream_headers`: `x-hallpass-tenant` belongs to the gate or to the protocol at line 7; correct it and try again
    tenant spoke-web: header `x-key`: UNSET_KEY is not set; set it to the header's value
    tenant spoke-web: header `x-key`: gone doesn't exist; create it or correct the path
    tenant spoke-web: header `x-key`: signing-key.pem is empty, or is not one line of printable ASCII of up to 16 KiB; put only the header's value in it
    gate.toml: `tenants.spoke-web` has `bes_headers` without `bes_upstream`; give both or neither
    gate.toml: `tenants.spoke-web.limits.calls_in_flight`: expected a number above 0 (leave the key out for no limit) at line 7; correct it and try again
    gate.toml: `tenants.spoke-web.limits.calls`: unknown field `calls`, expected one of `calls_per_second`, `calls_in_flight`, `upload_mib_per_second`, `max_blob_bytes` at line 7; correct it and try again
    "#);
}

#[test]
fn check_warns_of_what_is_probably_not_meant() {
    let changes = [
        ("\"cas:Read\"", "&, 'remoteexecution:Run'"),
        ("enforce", "warn"),
        ("[\"spoke-web\"]", "['spoke-wbe']"),
        ("repository_id", "write_events = ['pull_request_target']\n&"),
    ];
    snapshot!(check_each(&changes, 0), @r"
    warning: subject system:serviceaccount:gf-rbe:gf-reapi-cell-pr has remoteexecution:Run without cas:Write, so its builds can't upload their inputs
    warning: mode is warn, so calls without a valid token are forwarded
    warning: spoke-wbe is granted but has no [tenants] entry, so its calls are refused
    warning: pull_request_target jobs of example/web may write, and they can run code from a pull request
    ");
}
