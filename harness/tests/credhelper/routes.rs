//! Which URI gets which credential. The URIs here are only strings on stdin.

use std::time::Duration;

use hallpass_harness::{CellOptions, Endpoint, Fault, Harness, Identity, names};

use super::{can_write, claims, get, token};
use crate::support::{Run, Sandbox, harness, repository, snapshot};

/// A developer who also has a cell token.
fn developer(h: &Harness) -> Sandbox {
    let mut sandbox = Sandbox::new(h, Identity::Developer);
    let jwt = h.cell_token(names::WEB_TENANT, &["cas:Read"], Duration::from_secs(3600));
    sandbox.set("GF_REAPI_CREDENTIAL_HELPER_TOKEN", jwt);
    sandbox
}

fn fixture(path: &str) -> String {
    std::fs::read_to_string(repository().join("fixtures").join(path)).unwrap()
}

fn table(sandbox: &Sandbox, uris: &[&str]) -> String {
    let row = |uri: &&str| {
        let ran = get(sandbox, uri);
        let outcome = match ran.stdout.as_str() {
            "" => ran
                .error()
                .split(';')
                .next()
                .unwrap()
                .replace("bazel-credhelper: ", ""),
            "{}\n" => "no headers".to_owned(),
            reply if reply.contains("Bearer ya29") => "GOOGLE TOKEN".to_owned(),
            _ => "JWT".to_owned(),
        };
        format!("{uri} => {outcome}")
    };
    uris.iter().map(row).collect::<Vec<_>>().join("\n")
}

#[test]
fn the_built_in_routes_serve_no_stranger() {
    let h = harness();
    let mut sandbox = developer(&h);
    sandbox.set("GF_REAPI_EXCHANGE_URL", "https://cache.example.com:8443");
    let uris = [
        "https://gf-reapi-cell.gf-rbe.svc:443/cas/0",
        "https://CACHE.example.com/ac/0",
        "https://rbe.example/build.bazel.remote.execution.v2.ActionCache",
        "https://rbe.example/google.devtools.build.v1.PublishBuildEvent",
        "https://STORAGE.googleapis.com:443/b/o",
        "https://us-maven.pkg.dev/p/r",
        "https://gcr.io/v2/",
        "https://eu.gcr.io/v2/",
        "https://gf-reapi-cell.gf-rbe.svc@files.example/",
        "https://storage.googleapis.com.files.example/",
        "https://storage.googleapis.com\\@files.example/",
        "https://notgcr.io/",
        "https://files.example/google.bytestream.ByteStream/archive.zip",
        "https://files.example/google.bytestream.ByteStream?x",
        "http://storage.googleapis.com/",
        "http://gf-reapi-cell.gf-rbe.svc/",
        "https:///storage.googleapis.com/",
        "file:///etc/passwd",
        "storage.googleapis.com",
    ];
    snapshot!(table(&sandbox, &uris), @r"
    https://gf-reapi-cell.gf-rbe.svc:443/cas/0 => JWT
    https://CACHE.example.com/ac/0 => JWT
    https://rbe.example/build.bazel.remote.execution.v2.ActionCache => JWT
    https://rbe.example/google.devtools.build.v1.PublishBuildEvent => JWT
    https://STORAGE.googleapis.com:443/b/o => GOOGLE TOKEN
    https://us-maven.pkg.dev/p/r => GOOGLE TOKEN
    https://gcr.io/v2/ => GOOGLE TOKEN
    https://eu.gcr.io/v2/ => GOOGLE TOKEN
    https://gf-reapi-cell.gf-rbe.svc@files.example/ => no route for https://files.example
    https://storage.googleapis.com.files.example/ => no route for https://storage.googleapis.com.files.example
    https://storage.googleapis.com\@files.example/ => the URI has a backslash, a space or a control character
    https://notgcr.io/ => no route for https://notgcr.io
    https://files.example/google.bytestream.ByteStream/archive.zip => no route for https://files.example
    https://files.example/google.bytestream.ByteStream?x => no route for https://files.example
    http://storage.googleapis.com/ => no headers
    http://gf-reapi-cell.gf-rbe.svc/ => refusing to send a token over plain HTTP to http://gf-reapi-cell.gf-rbe.svc
    https:///storage.googleapis.com/ => the URI has no valid host
    file:///etc/passwd => the URI is not for HTTP or gRPC
    storage.googleapis.com => the URI has no scheme
    ");

    sandbox.set("HALLPASS_ALLOW_HTTP", "gf-reapi-cell.gf-rbe.svc");
    get(&sandbox, "http://gf-reapi-cell.gf-rbe.svc/").success();
    snapshot!(sandbox.line("bazel-credhelper print-bazelrc").run(), @r"
    exit: 0
    --- stdout
    common --credential_helper=gf-reapi-cell.gf-rbe.svc=bazel-credhelper
    common --credential_helper=cache.example.com=bazel-credhelper
    common --credential_helper=storage.googleapis.com=bazel-credhelper
    common --credential_helper=*.storage.googleapis.com=bazel-credhelper
    common --credential_helper=*.pkg.dev=bazel-credhelper
    common --credential_helper=gcr.io=bazel-credhelper
    common --credential_helper=*.gcr.io=bazel-credhelper
    common --credential_helper=github.com=bazel-credhelper
    common --credential_helper=api.github.com=bazel-credhelper
    common --credential_helper=raw.githubusercontent.com=bazel-credhelper
    common --credential_helper=codeload.github.com=bazel-credhelper
    common --credential_helper=*.amazonaws.com=bazel-credhelper
    common --credential_helper=*.amazonaws.com.cn=bazel-credhelper
    common --credential_helper=*.r2.cloudflarestorage.com=bazel-credhelper
    common --credential_helper=*.blob.core.windows.net=bazel-credhelper
    common --credential_helper=ghcr.io=bazel-credhelper
    --- stderr
    warning: the line for *.amazonaws.com covers more than S3 and ECR: other hosts, such as CodeArtifact's, get only their .netrc entry and lose a rule's own `auth`; scope it to your buckets' hosts if you use one
    warning: the line for *.amazonaws.com.cn covers more than S3 and ECR: other hosts, such as CodeArtifact's, get only their .netrc entry and lose a rule's own `auth`; scope it to your buckets' hosts if you use one
    warning: the line for ghcr.io makes Bazel ignore the token that a rule such as rules_oci gets for a public image; add an `oci` route with `anonymous = true` to pull without a login
    ");
}

#[test]
fn a_google_reply_has_the_quota_project_and_a_stranger_gets_advice() {
    let h = harness();
    let mut sandbox = developer(&h);
    sandbox.set("GOOGLE_CLOUD_QUOTA_PROJECT", "billed");
    let helper = sandbox.line("bazel-credhelper get");
    snapshot!(helper.run_with(fixture("requests/storage.json")), @r#"
    exit: 0
    --- stdout
    {"expires":"[TIME]","headers":{"Authorization":["Bearer [ACCESS_TOKEN]"],"x-goog-user-project":["billed"]}}
    "#);
    snapshot!(helper.run_with(fixture("requests/stranger.json")), @r#"
    exit: 1
    --- stderr
    bazel-credhelper: no route for https://files.example; add `[[routes]]` with `host = "files.example"` and a `source` to .hallpass.toml in the workspace, or scope the helper with the lines from `bazel-credhelper print-bazelrc`
    "#);
    snapshot!(sandbox.line("bazel-credhelper explain-uri https://gcr.io/v2/").run(), @r"
    exit: 0
    --- stdout
    Route:         gcr.io (built in)
    Source:        google, from the gcloud-adc flow
    Account:       dev-a@example.com
    Scopes:        email https://www.googleapis.com/auth/cloud-platform openid profile
    Quota project: billed
    Expires:       [TIME]
    ");
}

#[test]
fn a_google_token_that_is_running_out_serves_through_an_outage() {
    let (h, object) = (harness(), "https://storage.googleapis.com/b/o");
    h.set_lifetime(Endpoint::Token, Duration::from_secs(115));
    let sandbox = developer(&h);
    let cached = token(&sandbox, object);
    h.fail_always(Endpoint::Token, Fault::Status(503));
    assert_eq!(token(&sandbox, object), cached);
    assert!(h.calls_to(Endpoint::Token).len() > 1);
}

#[test]
fn unknown_keys_in_a_request_are_ignored_and_anything_else_is_named() {
    let h = harness();
    let sandbox = developer(&h);
    let helper = sandbox.line("bazel-credhelper get");
    helper
        .run_with(r#"{"later": [1], "uri": "https://gf-reapi-cell.gf-rbe.svc"}"#)
        .success();
    snapshot!(["", "uri", "{}", r#"{"uri": []}"#].map(|stdin| helper.run_with(stdin).error()).join("\n"), @r#"
    bazel-credhelper: stdin is empty; send {"uri": "https://HOST/PATH"}, as Bazel does
    bazel-credhelper: stdin is not valid JSON: expected value at line 1 column 1; send {"uri": "https://HOST/PATH"}, as Bazel does
    bazel-credhelper: stdin: missing field `uri` at line 1 column 2; send {"uri": "https://HOST/PATH"}, as Bazel does
    bazel-credhelper: stdin: `uri`: expected a string at line 1 column 11; send {"uri": "https://HOST/PATH"}, as Bazel does
    "#);
}

#[test]
fn the_sample_file_replaces_the_built_in_routes() {
    let h = harness();
    let reader = "reader@example-project.iam.gserviceaccount.com";
    h.set_service_account(reader, &[names::DEV_A]);
    let sandbox = developer(&h);
    sandbox.write(".hallpass.toml", fixture("configs/hallpass.toml"));
    let uris = [
        "https://cache.example.com/google.bytestream.ByteStream",
        "https://storage.googleapis.com/example-public/o",
        "https://storage.googleapis.com/example-public-not/o",
        "https://gf-reapi-cell.gf-rbe.svc/google.bytestream.ByteStream",
        "https://gcr.io/v2/",
    ];
    snapshot!(table(&sandbox, &uris), @r"
    https://cache.example.com/google.bytestream.ByteStream => JWT
    https://storage.googleapis.com/example-public/o => no headers
    https://storage.googleapis.com/example-public-not/o => GOOGLE TOKEN
    https://gf-reapi-cell.gf-rbe.svc/google.bytestream.ByteStream => no route for https://gf-reapi-cell.gf-rbe.svc
    https://gcr.io/v2/ => no route for https://gcr.io
    ");
    assert_eq!(
        h.token_owner(&token(&sandbox, "https://us-npm.pkg.dev/x"))
            .unwrap(),
        reader
    );
    let id = claims(&token(&sandbox, "https://downloads.example.com:443/a?b"));
    assert_eq!(
        [&id["email"], &id["aud"]],
        [reader, "https://downloads.example.com"]
    );

    sandbox.write("MODULE.bazel", "");
    let below = sandbox.write("src/deep/BUILD", "");
    let from_below = |line| {
        sandbox
            .line(line)
            .current_dir(below.parent().unwrap())
            .run()
    };
    snapshot!(from_below("bazel-credhelper print-bazelrc"), @r"
    exit: 0
    --- stdout
    common --credential_helper=cache.example.com=bazel-credhelper
    common --credential_helper=storage.googleapis.com=bazel-credhelper
    common --credential_helper=*.pkg.dev=bazel-credhelper
    common --credential_helper=downloads.example.com=bazel-credhelper
    common --credential_helper=git.example.com=bazel-credhelper
    common --credential_helper=minio.example.com=bazel-credhelper
    common --credential_helper=example.blob.core.windows.net=bazel-credhelper
    common --credential_helper=registry.example.com=bazel-credhelper
    common --credential_helper=maven.example.com=bazel-credhelper
    common --credential_helper=gitlab.example.com=bazel-credhelper
    --- stderr
    warning: the line for registry.example.com makes Bazel ignore the token that a rule such as rules_oci gets for a public image; add an `oci` route with `anonymous = true` to pull without a login
    ");
    snapshot!(from_below("bazel-credhelper explain-uri grpcs://cache.example.com"), @r"
    exit: 0
    --- stdout
    Route:         cache.example.com ([HOME]/.hallpass.toml)
    Source:        cell, from GF_REAPI_CREDENTIAL_HELPER_TOKEN
    Subject:       worker
    Tenant:        spoke-web
    Scopes:        cas:Read tenant:spoke-web
    Expires:       [TIME]
    ");
}

#[test]
fn a_route_sets_the_exchange_the_tenant_and_the_audience() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let mut sandbox = Sandbox::new(&h, Identity::GithubMain);
    let route = format!(
        "[[routes]]\nhost = 'a.example'\nsource = 'cell'\nexchange_url = '{}'\ntenant = '{}'\naudience = '{}'",
        sandbox.var("GF_REAPI_EXCHANGE_URL"),
        names::WEB_TENANT,
        names::CELL_AUDIENCE
    );
    sandbox.write(".hallpass.toml", route);
    for name in [
        "GF_REAPI_EXCHANGE_URL",
        "GF_REAPI_TENANT",
        "GF_REAPI_AUDIENCE",
    ] {
        sandbox.set(name, "overridden");
    }
    assert!(can_write(&token(&sandbox, "https://a.example/")));
}

#[test]
fn a_mistake_in_the_file_serves_nobody() {
    let h = harness();
    let sandbox = developer(&h);
    let errors = [
        "[[route]]",
        "[[routes]]\nhost = 'gcr.io'\nsource = 'google'\npaht = '/a'",
        "[[routes]]\nhost = 'gcr.io'\nsource = 'gogle'",
        "[[routes]]\nhost = 'https://gcr.io'\nsource = 'google'",
        "[[routes]]\nhost = 'gcr.io'\nsource = 'google'\ntenant = 'spoke-web'",
        "[[routes]]\nhost = 'gcr.io'\nsource = 'google'\npath = '/a/*'",
        "[[routes]]\nsource = 'google'",
        "[[routes]\n",
        "version = 2",
        "",
    ]
    .map(|text| {
        sandbox.write(".hallpass.toml", text);
        get(&sandbox, "https://gcr.io/").error()
    });
    snapshot!(errors.join("\n"), @r"
    bazel-credhelper: [HOME]/.hallpass.toml: `route`: unknown field `route`, expected one of `version`, `built_in_routes`, `routes` at line 1; correct it and try again
    bazel-credhelper: [HOME]/.hallpass.toml: `routes[0].paht`: unknown field `paht`, expected one of `host`, `path`, `source`, `exchange_url`, `tenant`, `audience`, `impersonate_service_account`, `scopes`, `region`, `profile`, `anonymous`, `name`, `prefix`, `env`, `file`, `command`, `quota_project`, `bearer` at line 4; correct it and try again
    bazel-credhelper: [HOME]/.hallpass.toml: `routes[0]`: unknown source `gogle`; use cell, google, google-id-token, github, s3, azure, oci, netrc, header or none
    bazel-credhelper: [HOME]/.hallpass.toml: `routes[0].host`: expected a host such as cache.example.com or *.example.com, with no scheme or path at line 2; correct it and try again
    bazel-credhelper: [HOME]/.hallpass.toml: `routes[0]`: `tenant` means nothing for the source `google`; remove it
    bazel-credhelper: [HOME]/.hallpass.toml: `routes[0]`: `path` is not a plain prefix; start it with / and leave out wildcards
    bazel-credhelper: [HOME]/.hallpass.toml: `routes[0]`: missing field `host` at line 1; correct it and try again
    bazel-credhelper: [HOME]/.hallpass.toml is not valid TOML: unclosed array table, expected `]` at line 1; correct it and try again
    bazel-credhelper: [HOME]/.hallpass.toml has format version 2, and this release reads version 1; upgrade Hallpass
    bazel-credhelper: [HOME]/.hallpass.toml has no routes; add `[[routes]]`, or delete it to get the built-in ones
    ");
}
