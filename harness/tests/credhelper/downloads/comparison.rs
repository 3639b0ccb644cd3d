//! Real Bazel builds one workspace without the helper, with scoped lines and with one unscoped
//! line. What worked without the helper must work with it, but for one documented difference:
//! where the helper applies, Bazel drops a token that only the rule knows.

use std::time::Duration;

use hallpass_harness::{CellOptions, Identity, names};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use wiremock::Request;

use super::servers::{Mock, Network, Registry, TokenService, azure_token, header, status};
use super::{basic, set_all};
use crate::support::{Bazel, Run, Sandbox, harness, in_loopback_namespace};

const S3: &str = "tools.s3.us-east-2.amazonaws.com";
const ECR: &str = "1.dkr.ecr.us-east-2.amazonaws.com";
const CODE_ARTIFACT: &str = "team-1.d.codeartifact.us-east-2.amazonaws.com";
const RULE_TOKEN_HOST: &str = "rule-token.example";

const ROUTES: &str = r#"
built_in_routes = true
routes = [
    { host = "cell.example", source = "cell" },
    { host = "*.corp.example", source = "netrc" },
    { host = "bearer.example", source = "netrc", bearer = true },
    { host = "ghcr.io", source = "oci", anonymous = true },
    { host = "storage.googleapis.com", path = "/strangers", source = "google", quota_project = "" },
    { host = "*", source = "netrc" },
]
"#;

/// It authenticates as `http_archive` does, or with a token of its own as `rules_oci` does.
const RULE: &str = r#"
load("@bazel_tools//tools/build_defs/repo:utils.bzl", "read_user_netrc", "use_netrc")

def _fetch(ctx):
    results = []
    netrc = read_user_netrc(ctx)
    for index, file in enumerate(json.decode(ctx.read(Label("//:wanted.json")))):
        url, own = file["url"], file["authorization"]
        auth = use_netrc(netrc, [url], {"bearer.example": "Bearer <password>"})
        if own:
            auth = {url: {"type": "pattern", "pattern": "<password>", "password": own}}
        got = ctx.download(url, str(index), sha256 = file["sha256"], auth = auth, allow_fail = True)
        results.append("%s %s\n" % ("got" if got.success else "lacks", url))
    ctx.file("results", "".join(results))
    ctx.file("BUILD", "exports_files(['results'])")

fetch = repository_rule(_fetch)
"#;

const BUILD: &str = r#"
genrule(name = "cached", outs = ["cached.out"], cmd = "echo cached > $@")
genrule(name = "report", srcs = ["@files//:results"], outs = ["results"], cmd = "cp $< $@", local = True)
"#;

/// Each host serves its file only with the credential that the real service would accept.
fn answer(request: &Request) -> wiremock::ResponseTemplate {
    let given = header(request, "authorization");
    let is_allowed = match header(request, "host") {
        ECR if request.url.path() == "/v2/" => {
            return status(401).insert_header("www-authenticate", "Basic realm=ecr");
        }
        ECR => given == basic("AWS:ecr"),
        // A signed URL is refused with a second credential, and a public file with an expired one.
        _ if request.url.query().is_some() => given.is_empty(),
        S3 | "public.example" => given.is_empty(),
        // Someone else's bucket refuses a request that names a quota project which the caller may
        // not bill.
        "storage.googleapis.com" => header(request, "x-goog-user-project").is_empty(),
        "public.storage.googleapis.com" => true,
        "bearer.example" => given == "Bearer token",
        RULE_TOKEN_HOST => given == "Bearer known-to-the-rule",
        _ => given == basic(r#"me:"a"b"#),
    };
    status(if is_allowed { 200 } else { 403 }).set_body_string("file")
}

/// Gives the machine logins that work without the helper, and others that would get in the way.
fn log_in(machine: &mut Sandbox, cell_token: &str) {
    let hosts = [
        "corp.example",
        "github.com",
        "a.blob.core.windows.net",
        CODE_ARTIFACT,
    ];
    let mut netrc = hosts
        .map(|host| format!("machine {host} login me password \"a\"b\n"))
        .concat();
    netrc += "machine bearer.example password token\n";
    netrc += "machine registry.example login robot password secret\n";
    machine.write(".netrc", netrc);
    machine.script("gh", "echo another-account");
    machine.script(
        "az",
        "echo 'AADSTS700082: the login has expired' >&2; exit 1",
    );
    machine.script(
        "docker-credential-ecr",
        r#"echo '{"Username": "AWS", "Secret": "ecr"}'"#,
    );
    let docker = json!({"credsStore": "not-installed", "credHelpers": {ECR: "ecr"}});
    machine.write(".docker/config.json", docker.to_string());
    let session = "[default]\naws_access_key_id = ASIA\naws_secret_access_key = s
aws_session_token = t\nx_security_token_expires = 2001-01-01T00:00:00Z";
    machine.write(".aws/credentials", session);
    let variables = [
        ("GOOGLE_CLOUD_QUOTA_PROJECT", "ours"),
        ("GF_REAPI_CREDENTIAL_HELPER_TOKEN", cell_token),
    ];
    set_all(machine, &variables);
}

#[test]
fn a_build_gives_the_same_results_with_the_helper_as_without() {
    if !in_loopback_namespace() {
        return;
    }
    let h = harness();
    let mut machine = Sandbox::new(&h, Identity::Developer);
    let network = Network::around(&mut machine);
    let tokens = TokenService::accepting("robot:secret".to_owned());
    let started = || {
        Network::make_java_trust_store(&machine)?;
        let registry = Registry::start(&tokens, "https://auth.example/token")?;
        Some((Bazel::find()?, registry))
    };
    let Some((bazel, registry)) = started() else {
        return;
    };
    let cell_token = azure_token("cell", 3600);
    log_in(&mut machine, &cell_token);

    let pull = |host, repository| {
        let token = format!("Bearer {}", registry.pull_token(repository));
        (
            format!("https://{host}{}", registry.push(repository, "file")),
            token,
        )
    };
    let plain = [
        "public.example/a",
        "corp.example/a",
        "bearer.example/a",
        "github.com/team/private/archive/v1.zip",
        "a.blob.core.windows.net/tools/a",
        &format!("{CODE_ARTIFACT}/maven/a"),
        &format!("{S3}/a"),
        "storage.googleapis.com/strangers/a",
        "public.storage.googleapis.com/a",
        "storage.googleapis.com/private/a?X-Goog-Signature=0",
        "raw.githubusercontent.com/team/private/v1/a?token=0",
    ]
    .map(|place| (format!("https://{place}"), String::new()));
    let rule_token_url = format!("https://{RULE_TOKEN_HOST}/a");
    let with_own_token = [
        (
            format!("https://{ECR}/v2/a/blobs/sha256:0"),
            basic("AWS:ecr"),
        ),
        (
            rule_token_url.clone(),
            "Bearer known-to-the-rule".to_owned(),
        ),
        pull("ghcr.io", "public/tool"),
        pull("registry.example", "team/tool"),
    ];
    let wanted = [&plain[..], &with_own_token].concat();
    let files = Mock::start(answer);
    for (url, _) in &wanted {
        network.serve(&[url.split('/').nth(2).unwrap()], files.address());
    }
    network.serve(&["ghcr.io", "registry.example"], registry.address());
    network.serve(&["auth.example"], tokens.mock.address());

    let sha256 = hex::encode(Sha256::digest("file"));
    let entry = |(url, own): &(_, _)| json!({"url": url, "authorization": own, "sha256": sha256});
    let list: Value = wanted.iter().map(entry).collect();
    let workspace = "load('//:fetch.bzl', 'fetch')\nfetch(name = 'files')";
    machine.write("src/wanted.json", list.to_string());
    machine.write("src/WORKSPACE", workspace);
    machine.write("src/fetch.bzl", RULE);
    machine.write("src/BUILD", BUILD);
    machine.write("src/.hallpass.toml", ROUTES);
    let record = r#"request=$(cat); echo "$request" >>"$HOME/requests"
echo "$request" | bazel-credhelper "$@" | tee -a "$HOME/replies""#;
    machine.script("recorder", record);

    // A gate that the helper knows nothing about stands in for another vendor's gRPC cache.
    let vendor = h.start_cell(&CellOptions::default()).unwrap().url();
    let scopes = [
        "cas:Read",
        "cas:Write",
        "actioncache:Read",
        "actioncache:Write",
    ];
    let key = h.cell_token(names::WEB_TENANT, &scopes, Duration::from_secs(3600));
    let cache = format!(
        "build --remote_cache={vendor} --remote_instance_name={}
build --remote_header='authorization=Bearer {key}' --incompatible_strict_action_env",
        names::WEB_TENANT
    );
    let build = |name: &str, helper_lines: &str| {
        machine.write("src/.bazelrc", format!("{cache}\n{helper_lines}"));
        let mut command = Network::bazel(&bazel, &machine);
        command.arg(format!("--output_base={}", machine.path(name).display()));
        command.args([
            "build",
            "//:all",
            "--noenable_bzlmod",
            "--repository_cache=",
        ]);
        command.arg("--experimental_repository_downloader_retries=0");
        let log = command.run().success().stderr;
        assert!(!log.contains("bazel-credhelper:"), "{name}: {log}");
        let results = machine.read("src/bazel-bin/results");
        let is_hit = log.contains(" 1 remote cache hit");
        assert_eq!(is_hit, name != "without", "{name}: {log}");
        results
    };
    let all: String = wanted
        .iter()
        .map(|(url, _)| format!("got {url}\n"))
        .collect();
    assert_eq!(build("without", ""), all);

    let mut print = machine.line("bazel-credhelper print-bazelrc");
    let printed = print.current_dir(machine.path("src")).run().line();
    let scoped = printed.replace("common --credential_helper=bazel-credhelper", "");
    assert_eq!(build("scoped", &scoped), all);

    let but_one = all.replace(
        &format!("got {rule_token_url}"),
        &format!("lacks {rule_token_url}"),
    );
    let unscoped = "common --credential_helper=recorder";
    assert_eq!(build("unscoped", unscoped), but_one);
    assert!(machine.read("requests").contains(".ActionCache"));
    assert!(!machine.read("replies").contains(&cell_token));
}
