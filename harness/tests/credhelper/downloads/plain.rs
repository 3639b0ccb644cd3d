//! `netrc`, `header`, `host = "*"`, and hosts for which there is nothing to give.

use hallpass_harness::{Endpoint, Fault, Identity};
use wiremock::Request;

use super::servers::{Mock, azure_token, status};
use super::{authorization, bare, basic, get, headers, route, seconds_kept};
use crate::support::{Run, Sandbox, harness, snapshot, tool, wrapped};
use crate::{request, token};

const FILE: &str = "https://files.example/a";
const PUBLIC: [&str; 6] = [
    "https://github.com/a/b/archive/v1.zip",
    "https://tools.s3.amazonaws.com/a",
    "https://account.r2.cloudflarestorage.com/tools/a",
    "https://account.blob.core.windows.net/tools/a",
    "https://ghcr.io/v2/a/blobs/sha256:0",
    FILE,
];

fn quiet(sandbox: &Sandbox, source: &str) {
    let text = format!("built_in_routes = true\n[[routes]]\nhost = '*'\nsource = '{source}'");
    sandbox.write(".hallpass.toml", text);
}

#[test]
fn a_named_host_needs_its_netrc_entry_and_any_other_does_without() {
    let mut sandbox = bare();
    let entries =
        "machine files.example\r\n login dev\r\n password wörd\r\ndefault login a password b";
    sandbox.write(".netrc", format!("\u{feff}{entries}"));
    route(&sandbox, "*.example", "netrc", "");
    assert_eq!(
        authorization(&sandbox, "https://FILES.example:8443/"),
        basic("dev:wörd")
    );
    snapshot!(get(&sandbox, "https://b.example/").error(), @"bazel-credhelper: [HOME]/.netrc has no entry for b.example; add `machine b.example login USER password PASSWORD`");
    assert!(
        get(&sandbox, "http://files.example/")
            .error()
            .contains("plain HTTP")
    );

    route(&sandbox, "*", "netrc", "");
    assert_eq!(authorization(&sandbox, FILE), basic("dev:wörd"));
    for uri in ["https://b.example/", "http://files.example/"] {
        assert_eq!(get(&sandbox, uri).line(), "{}");
    }
    let lines = sandbox.line("bazel-credhelper print-bazelrc").run().line();
    assert_eq!(lines, "common --credential_helper=bazel-credhelper");
    sandbox.set(
        "NETRC",
        sandbox.write("other", "machine files.example login a password b c"),
    );
    snapshot!(get(&sandbox, FILE).error(), @"bazel-credhelper: [HOME]/other: line 1 has a stray word in the entry for files.example; put a value that has spaces in double quotes");
}

#[test]
fn a_legacy_code_page_spoils_only_the_netrc_entry_that_has_it() {
    let sandbox = bare();
    route(&sandbox, "*", "netrc", "");
    let entries = b"# caf\xe9\nmachine b.example password \xe9\nmachine files.example login a";
    sandbox.write(".netrc", entries);
    assert_eq!(authorization(&sandbox, FILE), basic("a:"));
    snapshot!(get(&sandbox, "https://b.example/").error(), @"bazel-credhelper: [HOME]/.netrc: the entry for b.example is not UTF-8; save the file as UTF-8");
}

#[test]
fn a_built_in_route_with_nothing_of_its_own_leaves_netrc_working() {
    let mut sandbox = bare();
    sandbox.write(".netrc", "machine github.com login dev password p");
    assert_eq!(authorization(&sandbox, PUBLIC[0]), basic("dev:p"));
    quiet(&sandbox, "none");
    sandbox.set("GH_TOKEN", "own");
    assert_eq!(authorization(&sandbox, PUBLIC[0]), "Bearer own");

    sandbox.write(".bazelrc", "common --credential_helper=bazel-credhelper");
    let crafted = "https://files.example/google.bytestream.ByteStream";
    assert_eq!(get(&sandbox, crafted).line(), "{}");
}

#[test]
fn a_host_with_no_credential_costs_no_socket() {
    let Some(strace) = tool("strace") else { return };
    let mut sandbox = bare();
    // This machine may be an Azure VM, whose managed identity would be looked for.
    sandbox.set("AZURE_TOKEN_CREDENTIALS", "dev");
    quiet(&sandbox, "netrc");
    let tracer = [strace.to_str().unwrap(), "-f", "-e", "trace=socket,execve"];
    let traced = wrapped(&tracer, &sandbox.line("bazel-credhelper get"));
    for uri in PUBLIC {
        let ran = traced.run_with(request(uri));
        let calls = ["execve(", "socket("].map(|call| ran.stderr.matches(call).count());
        assert_eq!((calls, ran.stdout.trim()), ([1, 0], "{}"), "{uri}: {ran}");
    }
    snapshot!(sandbox.line("bazel-credhelper explain-uri https://tools.s3.amazonaws.com/a").run(), @r"
    exit: 0
    --- stdout
    Route:         S3's names in *.amazonaws.com (built in)
    Source:        none: found no AWS credentials; set AWS_PROFILE or AWS_ACCESS_KEY_ID
    Note:          where the helper applies, Bazel sends neither a rule's own `auth` nor .netrc's `default` entry
    ");
}

#[test]
fn googles_public_files_need_no_login_and_one_look_for_a_metadata_server() {
    let (h, object) = (harness(), "https://storage.googleapis.com/b/o");
    let server = Mock::start(|_: &Request| status(404));
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    sandbox.set("GCE_METADATA_HOST", server.address().to_string());
    for _ in 0..3 {
        assert_eq!(get(&sandbox, object).line(), "{}");
    }
    assert_eq!(server.requests().len(), 1);
    route(&sandbox, "storage.googleapis.com", "google", "");
    assert!(get(&sandbox, object).error().contains("gcp-auth login"));

    quiet(&sandbox, "none");
    sandbox.switch_to(&h, Identity::Developer);
    sandbox.set("GCE_METADATA_HOST", server.address().to_string());
    assert!(token(&sandbox, object).starts_with("ya29"));
    assert_eq!(h.calls_to(Endpoint::Token).len(), 1);
}

#[test]
fn a_header_comes_from_a_variable_a_file_or_a_command_in_the_workspace() {
    let mut sandbox = bare();
    sandbox.set("KEY", "from a variable");
    sandbox.write("MODULE.bazel", "");
    sandbox.write("key", "\u{feff}from a file\r\n");
    sandbox.script("tool", r#"echo "$1 $(cat bin/name)""#);
    sandbox.write("bin/name", "command");
    for (keys, expected) in [
        ("env = 'KEY'\nprefix = 'Token '", "Token from a variable"),
        ("file = 'key'", "from a file"),
        ("file = '~/key'", "from a file"),
        ("command = ['./bin/tool', '$KEY']", "$KEY command"),
    ] {
        route(
            &sandbox,
            "files.example",
            "header",
            &format!("name = 'X-Key'\n{keys}"),
        );
        let mut helper = sandbox.line("bazel-credhelper get");
        let reply = helper
            .current_dir(sandbox.path("tmp"))
            .run_with(request(FILE))
            .json();
        assert_eq!(reply["headers"], serde_json::json!({"X-Key": [expected]}));
        assert!((120..=240).contains(&seconds_kept(&sandbox, FILE)));
    }

    route(
        &sandbox,
        "files.example",
        "header",
        "name = 'X-Key'\ncommand = ['tool']",
    );
    sandbox.script("tool", "echo $KEY");
    for identity in ["one", "another"] {
        sandbox.set("KEY", identity);
        assert_eq!(headers(&sandbox, FILE)["X-Key"], identity);
    }
    sandbox.set("KEY", azure_token("a", 180));
    assert!((1..=120).contains(&seconds_kept(&sandbox, FILE)));
}

#[test]
fn a_mistake_in_a_route_or_its_value_is_named() {
    let mut sandbox = bare();
    sandbox
        .set("TWO", "hunter2\nX-Other: 1")
        .set("OLD", azure_token("a", -1));
    let errors = [
        ("*", "github", ""),
        ("*", "header", "name = 'X'\nenv = 'KEY'"),
        (
            "*",
            "none",
            "[[routes]]\nhost = 'files.example'\nsource = 'netrc'",
        ),
        ("files.example", "github", "region = 'a'"),
        ("files.example", "s3", "region = 'a/b'"),
        ("files.example", "s3", ""),
        ("files.example", "header", "env = 'KEY'"),
        ("files.example", "header", "name = 'X'"),
        (
            "files.example",
            "header",
            "name = 'X'\nenv = 'KEY'\nfile = 'key'",
        ),
        ("files.example", "header", "name = 'X: 1'\nenv = 'KEY'"),
        ("files.example", "header", "name = 'X'\nenv = '$KEY'"),
        ("files.example", "header", "name = 'X'\ncommand = []"),
        (
            "files.example",
            "header",
            "name = 'X'\ncommand = 'echo hunter2'",
        ),
        ("files.example", "header", "name = 'X'\nenv = 'KEY'"),
        ("files.example", "header", "name = 'X'\nenv = 'TWO'"),
        ("files.example", "header", "name = 'X'\nenv = 'OLD'"),
        ("files.example", "header", "name = 'X'\nfile = 'key'"),
    ]
    .map(|(host, source, keys)| {
        route(&sandbox, host, source, keys);
        get(&sandbox, FILE)
            .error()
            .replace("bazel-credhelper: ", "")
    });
    snapshot!(errors.join("\n"), @r#"
    [HOME]/.hallpass.toml: `routes[0]`: `host = "*"` would give the `github` credential to any server; name the host, or use the source `none` or `netrc`
    [HOME]/.hallpass.toml: `routes[0]`: `host = "*"` would give the `header` credential to any server; name the host, or use the source `none` or `netrc`
    [HOME]/.hallpass.toml: `routes[1]`: it can never match, since `host = "*"` comes before it; make that the last route
    [HOME]/.hallpass.toml: `routes[0]`: `region` means nothing for the source `github`; remove it
    [HOME]/.hallpass.toml: `routes[0]`: the AWS region is not a region's name; give one such as us-east-2
    found no AWS credentials; set AWS_PROFILE or AWS_ACCESS_KEY_ID
    [HOME]/.hallpass.toml: `routes[0]`: the source `header` needs a `name`; correct it
    [HOME]/.hallpass.toml: `routes[0]`: the source `header` needs exactly one of `env`, `file` and `command`; correct it
    [HOME]/.hallpass.toml: `routes[0]`: the source `header` needs exactly one of `env`, `file` and `command`; correct it
    [HOME]/.hallpass.toml: `routes[0]`: `name` is not a header's name; correct it
    [HOME]/.hallpass.toml: `routes[0]`: `env` is not a variable's name; correct it
    [HOME]/.hallpass.toml: `routes[0]`: `command` names no program; correct it
    [HOME]/.hallpass.toml: `routes[0].command`: expected a sequence at line 5; correct it and try again
    KEY is not set; set it to the value for X
    TWO is empty, or is not one line of ASCII; make it the credential alone
    the credential from OLD expired at [TIME]; renew it, or check this machine's clock
    [HOME]/key doesn't exist; create it or correct the path
    "#);
}

#[test]
fn a_netrc_route_can_send_the_password_as_a_token() {
    let sandbox = bare();
    sandbox.write(".netrc", r#"machine files.example password "a"b"#);
    route(&sandbox, "files.example", "netrc", "bearer = true");
    assert_eq!(authorization(&sandbox, FILE), r#"Bearer "a"b"#);
}

#[test]
fn a_wildcard_covers_its_bare_domain_unless_that_has_a_route() {
    let mut sandbox = bare();
    sandbox.set("KEY", "k");
    let wildcard =
        "[[routes]]\nhost = '*.files.example'\nsource = 'header'\nname = 'X'\nenv = 'KEY'";
    for (next, is_sent) in [("*", true), ("files.example", false)] {
        let routes = format!("{wildcard}\n[[routes]]\nhost = '{next}'\nsource = 'none'");
        sandbox.write(".hallpass.toml", routes);
        assert_eq!(headers(&sandbox, FILE).contains_key("X"), is_sent, "{next}");
    }
}

#[test]
fn a_google_route_chooses_the_quota_project() {
    let (h, object) = (harness(), "https://b.storage.googleapis.com/o");
    let mut sandbox = Sandbox::new(&h, Identity::Developer);
    sandbox.set("GOOGLE_CLOUD_QUOTA_PROJECT", "own");
    let billed = || headers(&sandbox, object).remove("x-goog-user-project");
    assert_eq!(billed().as_deref(), Some("own"));
    for (value, expected) in [("'other'", Some("other")), ("''", None)] {
        let key = format!("quota_project = {value}");
        route(&sandbox, "*.storage.googleapis.com", "google", &key);
        assert_eq!(billed().as_deref(), expected);
    }
    route(
        &sandbox,
        "*.googleapis.com",
        "google",
        "quota_project = 'a b'",
    );
    assert!(
        get(&sandbox, object)
            .error()
            .contains("`quota_project` is not")
    );
}

#[test]
fn netrc_serves_when_a_built_in_source_fails() {
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::Developer);
    h.fail_always(Endpoint::Token, Fault::Status(400));
    sandbox.script("az", "exit 3");
    sandbox.write(".aws/config", "[default]\ncredential_process = false");
    for host in ["a.pkg.dev", "a.blob.core.windows.net", "s3.amazonaws.com"] {
        let uri = format!("https://{host}/a");
        get(&sandbox, &uri).error();
        sandbox.write(".netrc", format!("machine {host} login dev password p"));
        assert_eq!(authorization(&sandbox, &uri), basic("dev:p"));
    }
}

#[test]
fn a_cloud_storage_url_with_its_own_credential_gets_no_token() {
    let (h, object) = (harness(), "https://storage.googleapis.com/b/o");
    let sandbox = Sandbox::new(&h, Identity::Developer);
    assert!(token(&sandbox, &format!("{object}?generation=1")).starts_with("ya29"));
    for query in ["AWSAccessKeyId=GOOG1&Signature=0", "access_token=0"] {
        assert_eq!(get(&sandbox, &format!("{object}?{query}")).line(), "{}");
    }
}
