//! Real Bazel, with one unscoped helper, downloads from every kind of host under its real name.

use serde_json::json;
use sha2::{Digest, Sha256};
use wiremock::Request;

use super::servers::{
    Azurite, Entra, Mock, Moto, Network, Registry, TokenService, github, header, redirect, status,
};
use super::{basic, counted, docker_login, runs};
use crate::support::{Bazel, Ran, Run, Sandbox, in_loopback_namespace};

const ROUTES: &str = r#"
built_in_routes = true

[[routes]]
host = "127.0.0.1"
source = "s3"

[[routes]]
host = "keyed.example"
source = "header"
name = "X-Api-Key"
command = ["vault", "read"]

[[routes]]
host = "*"
source = "netrc"
"#;

/// Notes for each URL whether it gave the expected contents.
const RULE: &str = r#"
def _fetch(ctx):
    results = []
    for index, (url, sha256) in enumerate(json.decode(ctx.read(Label("//:wanted.json")))):
        got = ctx.download(url, str(index), sha256 = sha256, allow_fail = True)
        results.append("%s %s" % ("got" if got.success else "lacks", url))
    ctx.file("BUILD", "filegroup(name = 'files')")
    print("\n" + "\n".join(results) + "\n")

fetch = repository_rule(_fetch)
"#;

/// A host that wants a password, one that wants a key, and an unrelated host to which both
/// redirect.
fn small_hosts() -> Mock {
    Mock::start(|request: &Request| {
        let is_allowed = match header(request, "host") {
            "files.example" => header(request, "authorization") == basic("dev:p:w"),
            "keyed.example" => header(request, "x-api-key") == "key-1",
            _ => return status(200).set_body_string("public"),
        };
        match request.url.path() {
            _ if !is_allowed => status(403),
            "/away" => redirect("https://stranger.example/google.bytestream.ByteStream"),
            _ => status(200).set_body_string("private"),
        }
    })
}

fn download(bazel: &Bazel, machine: &Sandbox, wanted: &[(String, &str)]) -> Ran {
    let checksum = |(url, text): &(String, &str)| json!([url, hex::encode(Sha256::digest(text))]);
    let wanted: Vec<_> = wanted.iter().map(checksum).collect();
    machine.write("src/wanted.json", json!(wanted).to_string());
    let mut command = Network::bazel(bazel, machine);
    command.args([
        "query",
        "@files",
        "--noenable_bzlmod",
        "--repository_cache=",
    ]);
    command.args(["--experimental_repository_downloader_retries=0"]);
    command.run().success()
}

#[test]
fn every_source_gets_its_files_and_a_redirect_carries_nothing_along() {
    if !in_loopback_namespace() {
        return;
    }
    let mut machine = Sandbox::empty();
    let network = Network::around(&mut machine);
    let tokens = TokenService::start();
    let keys = ["a b+c/é日.txt", "v=1+(2)"];
    let started = std::thread::scope(|threads| {
        let moto = threads.spawn(|| Moto::start(&keys));
        let registry = Registry::start(&tokens, "https://auth.example/token");
        let azurite = Azurite::start(&network.authority, "blob");
        Some((
            moto.join().unwrap()?,
            registry?,
            azurite?,
            Bazel::find()?,
            Network::make_java_trust_store(&machine)?,
        ))
    });
    let Some((moto, registry, azurite, bazel, ())) = started else {
        return;
    };
    let (github, small) = (Mock::start(github::answer), small_hosts());
    let (s3, r2) = (
        "tools.s3.us-east-2.amazonaws.com",
        "tools.account.r2.cloudflarestorage.com",
    );
    network.serve(&github::HOSTS, github.address());
    network.serve(
        &["files.example", "keyed.example", "stranger.example"],
        small.address(),
    );
    network.serve(&[s3, r2], moto.address());
    network.serve(&["ghcr.io"], registry.address());
    network.serve(&["auth.example"], tokens.mock.address());
    network.pass(Azurite::HOST, azurite.address());

    moto.log_in(&mut machine);
    let _entra = Entra::start(&mut machine);
    machine.set(
        "GF_REAPI_CREDENTIAL_HELPER_TOKEN",
        super::servers::azure_token("cell", 3600),
    );
    docker_login(&machine, "ghcr.io", TokenService::LOGIN);
    counted(&machine, "gh", &format!("echo {}", github::TOKEN));
    counted(&machine, "vault", "echo key-1");
    machine.write(".netrc", "machine files.example login dev password p:w");
    machine.write("src/.hallpass.toml", ROUTES);
    machine.write(
        "src/.bazelrc",
        "common --credential_helper=bazel-credhelper",
    );
    machine.write(
        "src/WORKSPACE",
        "load('//:fetch.bzl', 'fetch')\nfetch(name = 'files')",
    );
    machine.write("src/fetch.bzl", RULE);
    machine.write("src/BUILD", "");

    let odd_key = "a%20b%2Bc/%C3%A9%E6%97%A5.txt";
    let on = |host: &str, path: &str| format!("https://{host}/{path}");
    let wanted = [
        (
            on("github.com", "example/private/archive/v1.tar.gz"),
            "archive",
        ),
        (on("github.com", "example/private/raw/v1/large"), "stored"),
        (
            on("raw.githubusercontent.com", "example/private/v1/file"),
            "raw",
        ),
        (
            on("api.github.com", "repos/example/private/tarball/v1"),
            "archive",
        ),
        (on(s3, odd_key), keys[0]),
        (on(r2, odd_key), keys[0]),
        (moto.url(&format!("/tools/{odd_key}")), keys[0]),
        (moto.url("/tools/v=1+(2)"), keys[1]),
        (on(Azurite::HOST, "tools/blob"), "blob"),
        (
            on("ghcr.io", &registry.push("team/tool", "layer")[1..]),
            "layer",
        ),
        (on("files.example", "a"), "private"),
        (on("files.example", "away"), "public"),
        (on("keyed.example", "a"), "private"),
        (on("keyed.example", "away"), "public"),
    ];
    let ran = download(&bazel, &machine, &wanted);
    for (url, _) in &wanted {
        assert!(ran.stderr.contains(&format!("got {url}\n")), "{url}: {ran}");
    }
    assert!(!ran.stderr.contains("bazel-credhelper:"), "{ran}");
    assert_eq!(
        ["gh", "vault"].map(|name| runs(&machine, name).len()),
        [1, 1]
    );
    let mut strangers = small.requests();
    strangers.retain(|request| header(request, "host") == "stranger.example");
    let carried = |request| {
        [
            header(request, "authorization"),
            header(request, "x-api-key"),
        ]
        .concat()
    };
    assert_eq!(strangers.iter().map(carried).collect::<Vec<_>>(), ["", ""]);

    // When the helper fails, Bazel shows its error and tries the download without credentials.
    machine.script("gh", "echo 'the keyring is locked' >&2; exit 1");
    let ran = download(&bazel, &machine, &wanted[..1]);
    let line = "bazel-credhelper: gh failed (exit status: 1: the keyring is locked)";
    assert!(
        ran.stderr.contains(line) && ran.stderr.contains("lacks https"),
        "{ran}"
    );
}
