//! Which hosts get a cell token for a gRPC service's path. The URIs are only strings on stdin.

use std::time::Duration;

use hallpass_harness::{CellOptions, Harness, Identity, names};

use super::get;
use crate::support::{Run, Sandbox, binary, closed_port, harness, snapshot};

const UNSCOPED: &str = "common --credential_helper=bazel-credhelper\n";

fn with_cell_token(h: &Harness) -> Sandbox {
    let mut sandbox = Sandbox::empty();
    let jwt = h.cell_token(names::WEB_TENANT, &["cas:Write"], Duration::from_secs(3600));
    sandbox.set("GF_REAPI_CREDENTIAL_HELPER_TOKEN", jwt);
    sandbox.set("HOME", sandbox.path("user"));
    sandbox
}

fn is_served(sandbox: &Sandbox, host: &str) -> bool {
    let ran = get(
        sandbox,
        &format!("https://{host}/google.bytestream.ByteStream"),
    );
    if ran.code == Some(0) {
        return ran.stdout.contains("Bearer eyJ");
    }
    let error = ran.error();
    assert!(error.contains("no route for"), "{error}");
    false
}

#[test]
fn a_download_that_is_named_like_a_grpc_service_gets_no_token() {
    let sandbox = with_cell_token(&harness());
    sandbox.write(".bazelrc", UNSCOPED);
    snapshot!(get(&sandbox, "https://files.example/google.bytestream.ByteStream"), @r"
    exit: 1
    --- stderr
    bazel-credhelper: no route for https://files.example: no bazelrc names it as a remote cache or as a scope of the helper; if it is your cell, list it in GF_REAPI_HOSTS or run `bazel-credhelper setup URL`
    ");
    assert!(is_served(&sandbox, "127.0.0.1:8980"));
}

#[test]
fn a_host_that_a_bazelrc_names_is_served_and_no_other() {
    let sandbox = with_cell_token(&harness());
    for line in [
        "common --credential_helper=rbe.example=bazel-credhelper",
        "build:ci --experimental_credential_helper 'RBE.example=/opt/bin/bazel-credhelper'",
        "build --remote_cache=grpcs://rbe.example:443",
        "build --remote_cache rbe.example:8980",
        "build --remote_cache\nbuild grpcs://rbe.example",
        "test:x --jobs=2 \\\r\n  --remote_executor=\"grpcs://rbe.example\" # the farm",
        "common --experimental_remote_downloader=grpc://rbe.example",
        "build --bes_backend=dns:///rbe.example:443",
    ] {
        sandbox.write(".bazelrc", format!("{UNSCOPED}{line}"));
        assert!(is_served(&sandbox, "rbe.example:8980"), "{line}");
        assert!(!is_served(&sandbox, "a.rbe.example"), "{line}");
    }
    for line in [
        "common --credential_helper=*.rbe.example=bazel-credhelper",
        "common --credential_helper=rbe.example=another-helper",
        "# build --remote_cache=grpcs://rbe.example",
        "# a comment goes on \\\nbuild --remote_cache=grpcs://rbe.example",
        "build --bes_results_url=https://rbe.example/",
        "build --remote_cache=grpcs://rbe.example@cache.example",
        "build --copt='a --remote_cache=rbe.example'",
    ] {
        sandbox.write(".bazelrc", format!("{UNSCOPED}{line}"));
        assert!(!is_served(&sandbox, "rbe.example"), "{line}");
    }
}

#[test]
fn a_scope_that_is_there_for_downloads_does_not_make_a_cell() {
    let sandbox = with_cell_token(&harness());
    let route = "[[routes]]\nhost = 'files.example'\npath = '/private'\nsource = 'netrc'";
    sandbox.write(".hallpass.toml", format!("built_in_routes = true\n{route}"));
    let scope = "common --credential_helper=files.example=bazel-credhelper";
    sandbox.write(".bazelrc", scope);
    assert!(!is_served(&sandbox, "files.example"));
    sandbox.write(".bazelrc", format!("{scope} --remote_cache=files.example"));
    assert!(is_served(&sandbox, "files.example"));

    let route = "[[routes]]\nhost = '*'\nsource = 'netrc'";
    sandbox.write(".hallpass.toml", format!("built_in_routes = true\n{route}"));
    sandbox.write(".bazelrc", scope);
    assert!(is_served(&sandbox, "files.example"));
    sandbox.write("user/.netrc", "machine files.example login me password pw");
    assert!(!is_served(&sandbox, "files.example"));
}

#[test]
fn every_file_that_bazel_reads_counts() {
    let h = harness();
    let named = b"# caf\xe9\nbuild --credential_helper=bazel-credhelper --remote_cache=rbe.example\nimport %workspace%/.bazelrc";
    for (import, file) in [
        ("", "user/.bazelrc"),
        ("", "named.rc"),
        ("import %workspace%/tools/a.rc", "tools/a.rc"),
        ("try-import gone\ntry-import 'my rc'", "my rc"),
        ("try-import-if-bazel-version >=8.0.0 %workspace%/b", "b"),
    ] {
        let mut sandbox = with_cell_token(&h);
        sandbox.set("BAZELRC", "/dev/null,named.rc");
        sandbox.write(".bazelrc", import);
        sandbox.write(file, "");
        assert!(is_served(&sandbox, "files.example"), "{file}");
        sandbox.write(file, named);
        assert!(is_served(&sandbox, "rbe.example"), "{file}");
        assert!(!is_served(&sandbox, "files.example"), "{file}");
    }
}

#[test]
fn the_helper_is_known_behind_a_script_or_a_link() {
    let sandbox = with_cell_token(&harness());
    sandbox.script("wrapper", r#"exec bazel-credhelper "$@""#);
    sandbox.script("another", "echo {}");
    std::os::unix::fs::symlink(binary("bazel-credhelper"), sandbox.path("bin/link")).unwrap();
    for (program, is_ours) in [
        ("%workspace%/bin/wrapper", true),
        ("wrapper", true),
        ("link", true),
        ("another", false),
    ] {
        sandbox.write(".bazelrc", format!("build --credential_helper={program}"));
        assert_eq!(is_served(&sandbox, "files.example"), !is_ours, "{program}");
    }
}

#[test]
fn a_variable_lists_more_hosts() {
    let mut sandbox = with_cell_token(&harness());
    sandbox.write(".bazelrc", UNSCOPED);
    sandbox.set("GF_REAPI_HOSTS", "a.example, B.example:8980,*.c.example");
    let hosts = [
        "a.example",
        "b.example:8980",
        "x.c.example",
        "b.example",
        "d.example",
    ];
    assert_eq!(
        hosts.map(|host| is_served(&sandbox, host)),
        [true, true, true, false, false]
    );

    sandbox.set("GF_REAPI_HOSTS", "*");
    let command =
        sandbox.line("bazel-credhelper explain-uri https://a.example/google.bytestream.ByteStream");
    snapshot!(command.run().error(), @"bazel-credhelper: GF_REAPI_HOSTS: expected a host such as cache.example.com or *.example.com, with no scheme or path; correct it");
}

const CELL_ROUTE: &str = "built_in_routes = true
[[routes]]\nhost = 'cell.example'\nsource = 'cell'\n";
const ANY_HOST: &str = "[[routes]]\nhost = '*'\nsource = 'netrc'\n";

#[test]
fn once_a_cell_route_is_written_another_cache_gets_no_token() {
    let mut sandbox = with_cell_token(&harness());
    sandbox.set("GF_REAPI_HOSTS", "listed.example");
    sandbox.write(".hallpass.toml", CELL_ROUTE);
    assert!(!is_served(&sandbox, "vendor.example"));
    let lines = "build --remote_cache=grpc://vendor.example
build --credential_helper=scoped.example=bazel-credhelper";
    sandbox.write(".bazelrc", format!("{UNSCOPED}{lines}"));
    for host in ["cell.example", "scoped.example", "listed.example"] {
        assert!(is_served(&sandbox, host), "{host}");
    }
    for host in ["vendor.example", "127.0.0.1"] {
        assert!(!is_served(&sandbox, host), "{host}");
    }
}

#[test]
fn the_cells_other_hosts_use_the_exchange_of_its_route() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let mut sandbox = Sandbox::new(&h, Identity::GithubMain);
    let exchange = format!("exchange_url = '{}'", sandbox.var("GF_REAPI_EXCHANGE_URL"));
    sandbox.write(".hallpass.toml", format!("{CELL_ROUTE}{exchange}"));
    sandbox
        .unset("GF_REAPI_EXCHANGE_URL")
        .set("GF_REAPI_HOSTS", "bes.example");
    assert!(is_served(&sandbox, "bes.example"));
}

#[test]
fn with_no_cell_at_all_a_cache_takes_the_route_for_any_host() {
    let mut sandbox = Sandbox::empty();
    let uri = "https://vendor.example/google.bytestream.ByteStream";
    sandbox.write(
        ".hallpass.toml",
        format!("built_in_routes = true\n{ANY_HOST}"),
    );
    sandbox.write(
        ".bazelrc",
        format!("{UNSCOPED}build --remote_cache=vendor.example"),
    );
    assert_eq!(get(&sandbox, uri).line(), "{}");
    sandbox.write(".netrc", "machine vendor.example login a password b");
    assert!(get(&sandbox, uri).line().contains("Basic "));

    // With an exchange there is a cell, and the user needs to hear that they aren't logged in.
    sandbox.write(".netrc", "");
    sandbox.set("GF_REAPI_EXCHANGE_URL", format!("http://{}", closed_port()));
    assert!(get(&sandbox, uri).error().contains("login"));
}

#[test]
fn a_bazelrc_that_bazel_may_read_otherwise_allows_no_guess() {
    let sandbox = with_cell_token(&harness());
    for text in [
        "# Ours.\rcommon --credential_helper=bazel-credhelper\r",
        "# Ours.\rbuild --jobs=2\r",
        "import elsewhere.rc",
    ] {
        sandbox.write(".bazelrc", text);
        assert!(!is_served(&sandbox, "files.example"), "{text:?}");
    }
}

#[test]
fn a_cache_with_a_netrc_login_is_not_guessed_to_be_the_cell() {
    let sandbox = with_cell_token(&harness());
    sandbox.write(
        ".hallpass.toml",
        format!("built_in_routes = true\n{ANY_HOST}"),
    );
    let caches = "build --remote_cache=cell.example\nbuild:a --remote_cache=vendor.example\n";
    sandbox.write(".bazelrc", format!("{UNSCOPED}{caches}"));
    sandbox.write("user/.netrc", "machine vendor.example login a password b");
    assert!(is_served(&sandbox, "cell.example"));
    let reply = get(
        &sandbox,
        "https://vendor.example/google.bytestream.ByteStream",
    )
    .line();
    assert!(reply.contains("Basic "), "{reply}");

    let scope = "build --credential_helper=vendor.example=bazel-credhelper";
    sandbox.write(".bazelrc", format!("{caches}{scope}"));
    assert!(is_served(&sandbox, "vendor.example"));
}
