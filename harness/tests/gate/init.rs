//! `reapi-gate init`: what it writes, what it refuses, and that a gate serves from the result.

use std::os::unix::fs::PermissionsExt;

use hallpass_harness::Job;
use tonic::Code;

use crate::support::gate::{Gate, WEB, payload, rpc};
use crate::support::{Ran, Run, Sandbox, harness, snapshot};

const USUAL: &str = "--url https://cache.example.com --github example/web --repository-id 1001";

fn init(sandbox: &Sandbox, arguments: &str) -> Ran {
    sandbox.line(&format!("reapi-gate init {arguments}")).run()
}

#[test]
fn init_writes_a_config_that_passes_check_and_replaces_nothing() {
    let sandbox = Sandbox::empty();
    snapshot!(init(&sandbox, USUAL), @r"
    exit: 0
    --- stdout
    Wrote gate.toml.
    Wrote signing-key.pem. Keep it secret: whoever has it can write to the cache.
    For https://cache.example.com to reach the gate, set up TLS as the top of gate.toml describes.

    Start the gate:
      reapi-gate serve
    Then, in a checkout of example/web:
      bazel-credhelper setup grpcs://cache.example.com --tenant web
    ");
    snapshot!(sandbox.line("reapi-gate check").run(), @r"
    exit: 0
    --- stdout
    gate.toml is valid: mode enforce, tenants spoke-web; layers on spoke-web
    ");
    let mode = sandbox
        .path("signing-key.pem")
        .metadata()
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o600);

    let files = || ["gate.toml", "signing-key.pem"].map(|name| sandbox.read(name));
    let before = files();
    let other = USUAL.replace("web", "data");
    snapshot!(init(&sandbox, &other).error(), @"reapi-gate: gate.toml already exists; edit it, or run this in another folder");
    assert_eq!(files(), before);

    // The commented-out developers' table is valid too.
    let (head, rest) = before[0].split_once("# [[exchange.developers]]").unwrap();
    let (table, tail) = rest.split_once("\n\n").unwrap();
    let table = table.replace("\n# ", "\n");
    sandbox.write(
        "gate.toml",
        format!("{head}[[exchange.developers]]{table}\n{tail}"),
    );
    assert_eq!(sandbox.line("reapi-gate check").run().success().stderr, "");

    std::fs::remove_file(sandbox.path("gate.toml")).unwrap();
    assert!(
        init(&sandbox, &other)
            .success()
            .stdout
            .contains("Kept signing-key.pem")
    );
    assert_eq!(files()[1], before[1]);
}

#[test]
fn the_options_choose_the_tenant_the_backend_and_the_address() {
    let written = |arguments: &str| {
        let sandbox = Sandbox::empty();
        init(&sandbox, &format!("--repository-id 7 {arguments}")).success();
        let config = sandbox.read("gate.toml");
        let wanted = ["listen", "[tenants", "store", "upstream", "issuer"];
        let lines = config
            .lines()
            .filter(|line| wanted.iter().any(|key| line.starts_with(key)));
        lines.collect::<Vec<_>>().join(", ")
    };
    let configs = [
        "--url grpcs://Cache.Example:8443/ --github Example/My_App.js",
        "--url cache.example --github example/system --store gs://acme-cache/web",
        "--url http://localhost:81 --github example/2048 --tenant spoke-games",
        "--url grpc://10.0.0.5 --github example/web --upstream grpc://10.0.0.6:92",
    ];
    snapshot!(configs.map(written).join("\n").replace("127.0.0.1", "LOOPBACK"), @r#"
    listen = "LOOPBACK:8443", [tenants.my-app-js], store = "cache/my-app-js", issuer = "https://cache.example:8443"
    listen = "LOOPBACK:8980", [tenants.spoke-system], store = "gs://acme-cache/web", issuer = "https://cache.example"
    listen = "LOOPBACK:81", [tenants.games], store = "cache/games", issuer = "http://localhost:[PORT]"
    listen = "0.0.0.0:80", [tenants.web], upstream = "grpc://10.0.0.6:92", issuer = "http://10.0.0.5"
    "#);
}

#[test]
fn a_wrong_option_writes_nothing() {
    let sandbox = Sandbox::empty();
    let errors = [
        USUAL.replace("https://", "https://me:hunter2@"),
        USUAL.replace(".com", ".com/cache"),
        USUAL.replace("example/web", "web"),
        USUAL.replace("example/web", "example/2048"),
        format!("{USUAL} --tenant system"),
        format!("{USUAL} --upstream cache:9092"),
    ]
    .map(|arguments| init(&sandbox, &arguments).error());
    snapshot!(errors.join("\n"), @r"
    reapi-gate: --url is not the address of a gate; give it as https://HOST or https://HOST:PORT, with no path
    reapi-gate: --url is not the address of a gate; give it as https://HOST or https://HOST:PORT, with no path
    reapi-gate: --github is not a repository's name; give it as OWNER/NAME
    reapi-gate: a tenant can't be named after example/2048; give --tenant a name of 2 to 63 of a-z, 0-9 and `-` that start with a letter, with or without `spoke-` in front
    reapi-gate: --tenant is not a name that a team can have; give --tenant a name of 2 to 63 of a-z, 0-9 and `-` that start with a letter, with or without `spoke-` in front
    reapi-gate: nothing was written: gate.toml: `tenants.web.upstream`: expected grpc://HOST:PORT or grpcs://HOST:PORT at line 11; correct --store or --upstream
    ");
    assert!(!sandbox.path("gate.toml").exists() && !sandbox.path("signing-key.pem").exists());

    sandbox.write("signing-key.pem", "notes");
    assert!(init(&sandbox, USUAL).error().contains("signing-key.pem"));
    assert!(!sandbox.path("gate.toml").exists());
    assert_eq!(sandbox.read("signing-key.pem"), "notes");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_gate_serves_from_what_init_wrote() {
    let (github, sandbox) = (harness(), Sandbox::empty());
    let url = "https://cache.example.com";
    init(&sandbox, USUAL).success();
    let mock_keys = format!("jwks_url = '{}'\n", github.url("/jwks/github"));
    sandbox.write(
        "gate.toml",
        sandbox.read("gate.toml").replace(":8980", ":0") + &mock_keys,
    );
    let gate = Gate::spawn(&sandbox, sandbox.line("reapi-gate serve"));
    assert!(!gate.stderr().contains("warning"), "{}", gate.stderr());

    for (job, has_layer) in [(Job::main(), false), (Job::pull_request(), true)] {
        let (_, reply) = gate.exchange(&github.github_token(&job, url), &[]).await;
        let token = reply["access_token"].as_str().unwrap();
        assert_eq!(payload(token)["layer"].is_string(), has_layer);
        let client = gate.client().await.bearing(token);
        assert_eq!(client.call(rpc::CAPABILITIES, WEB).await.code, Code::Ok);
    }
    let stranger = github.github_token(&Job::data_main(), url);
    assert_eq!(gate.exchange(&stranger, &[]).await.0, 403);
}
