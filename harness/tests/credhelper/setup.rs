//! `setup`: what it adds to a workspace's files, and when it refuses to.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use hallpass_harness::{CellOptions, Identity};

use super::examples::example;
use super::{can_write, get, token};
use crate::support::{Bazel, Ran, Run, Sandbox, closed_port, harness, snapshot};

const WEB: &str = "grpcs://cache.example.com --tenant spoke-web";

fn setup(sandbox: &Sandbox, arguments: &str) -> Ran {
    sandbox
        .line(&format!("bazel-credhelper setup {arguments}"))
        .run()
}

fn both_files(sandbox: &Sandbox) -> [Vec<u8>; 2] {
    [".bazelrc", ".hallpass.toml"].map(|name| fs::read(sandbox.path(name)).unwrap_or_default())
}

/// Runs `setup`, and checks that it kept every line and that a second run changes nothing.
#[track_caller]
fn setup_twice(sandbox: &Sandbox, arguments: &str) -> Ran {
    let before = both_files(sandbox);
    let ran = setup(sandbox, arguments).success();
    let after = both_files(sandbox);
    for (before, after) in before.iter().zip(&after) {
        let [before, after] =
            [before, after].map(|bytes| String::from_utf8_lossy(bytes).replace('\u{feff}', ""));
        let mut lines = after.lines();
        assert!(
            before.lines().all(|old| lines.any(|new| new == old)),
            "{after}"
        );
    }
    assert!(!setup(sandbox, arguments).line().contains("Wrote"));
    assert_eq!(both_files(sandbox), after);
    ran
}

#[test]
fn an_empty_workspace_gets_both_files_and_keeps_the_built_in_routes() {
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::Developer);
    snapshot!(setup_twice(&sandbox, WEB), @r"
    exit: 0
    --- stdout
    Wrote:         [HOME]/.hallpass.toml
    Wrote:         [HOME]/.bazelrc
    Commit both, and build with `bazel build --config=remote //...`
    ");
    snapshot!(sandbox.read(".bazelrc"), @r"
    # The shared cache at cache.example.com: bazel build --config=remote
    common:remote --credential_helper=cache.example.com=bazel-credhelper
    common:remote --remote_cache=grpcs://cache.example.com
    common:remote --remote_instance_name=spoke-web
    common:remote --incompatible_strict_action_env
    common:remote --remote_local_fallback
    # Bazel 8 and later fail while the cache is down, unless they have and get this flag:
    # common:remote --incompatible_remote_local_fallback_for_remote_cache
    ");
    assert_eq!(
        sandbox.read(".hallpass.toml"),
        example("bazel/.hallpass.toml")
    );
    assert!(
        get(&sandbox, "https://gcr.io/v2/")
            .line()
            .contains("Bearer ya29")
    );

    let files = both_files(&sandbox);
    for same in ["cache.example.com", "https://CACHE.example.com:443/"] {
        setup(&sandbox, same).success();
        assert_eq!(both_files(&sandbox), files);
    }
}

#[test]
fn files_stay_as_they_were_saved() {
    let route = "# Ours.\n[[routes]]\nhost = '*.example.com'\nsource = 'none'";
    for (flags, routes) in [
        (&b"build --jobs=2"[..], route.to_owned()),
        (b"build --jobs=2 \\", format!("\u{feff}{route}")),
        (
            b"# caf\xe9 \\\r\n",
            format!("version = 1\n{route}\n").replace('\n', "\r\n"),
        ),
        (
            b"build:remote --remote_cache=old.example\n",
            route.replace('*', "other"),
        ),
        (
            b"try-import %workspace%/user.rc\nbuild:remote --jobs=2\n",
            "# Nothing yet.".to_owned(),
        ),
    ] {
        let sandbox = Sandbox::empty();
        sandbox.write(
            "user.rc",
            "build:remote --remote_cache=grpcs://cache.example.com",
        );
        let shared = sandbox.write("tools/shared.rc", flags);
        fs::set_permissions(&shared, fs::Permissions::from_mode(0o664)).unwrap();
        symlink(&shared, sandbox.path(".bazelrc")).unwrap();
        sandbox.write(".hallpass.toml", &routes);
        setup_twice(&sandbox, WEB);

        let written = fs::read(&shared).unwrap();
        let added = str::from_utf8(written.strip_prefix(flags).unwrap()).unwrap();
        assert!(
            added.contains("--remote_cache=grpcs://cache.example.com"),
            "{added}"
        );
        assert_eq!(added.contains("\r\n"), flags.ends_with(b"\r\n"));
        assert_eq!(
            shared.metadata().unwrap().permissions().mode() & 0o777,
            0o664
        );
        let lines = sandbox.line("bazel-credhelper print-bazelrc").run().line();
        let first = "common --credential_helper=cache.example.com=bazel-credhelper";
        assert!(lines.starts_with(first), "{lines}");
        // The built-in routes are turned on only in a file that had no settings.
        assert_eq!(lines == first, routes.contains("[[routes]]"));
    }
}

#[test]
fn a_workspaces_own_choices_stay_until_a_flag_says_otherwise() {
    let sandbox = Sandbox::empty();
    let own = "build --remote_cache=grpcs://cache.example.com --remote_instance_name=main\ncommon --noincompatible_strict_action_env\n";
    sandbox.write(".bazelrc", own);
    setup_twice(&sandbox, WEB);
    let flags = sandbox.read(".bazelrc");
    assert!(
        !flags.contains("spoke-web") && !flags.contains("--incompatible_strict"),
        "{flags}"
    );

    let ran = setup_twice(
        &sandbox,
        "cache.example.com --tenant spoke-data --instance-name 'a #1'",
    );
    snapshot!(ran.stderr, @r"
    note: the new route for cache.example.com comes ahead of an older one, which is kept
    note: the new --remote_instance_name overrides an older one, which is kept
    ");
    assert!(
        sandbox
            .read(".bazelrc")
            .ends_with("--remote_instance_name=\"a #1\"\n")
    );
}

#[test]
fn another_service_on_the_host_keeps_its_route() {
    let routes = "[[routes]]\nhost = 'build.example:8443'\nsource = 'none'\n[[routes]]\nhost = '*'\nsource = 'none'\n";
    for (cell, takes_other_ports) in [("build.example:8980", false), ("build.example", true)] {
        let mut sandbox = Sandbox::empty();
        sandbox.write(".hallpass.toml", routes);
        setup_twice(&sandbox, &format!("{cell} --tenant spoke-web"));
        sandbox.set("GF_REAPI_CREDENTIAL_HELPER_TOKEN", "not a JWT");
        let is_cell = |host: &str| {
            get(&sandbox, &format!("https://{host}/a"))
                .stderr
                .contains("not a JWT")
        };
        let hosts = [cell, "build.example:8443", "build.example:9000"];
        assert_eq!(hosts.map(is_cell), [true, false, takes_other_ports]);
    }
}

#[test]
fn the_exchange_follows_a_corrected_port() {
    for ports in [[":8980", ""], ["", ":8980"]] {
        let sandbox = Sandbox::empty();
        for port in ports {
            setup_twice(&sandbox, &format!("cache.example{port} --tenant spoke-web"));
        }
        let address = format!("cache.example{}", ports[1]);
        let route = format!(
            "host = \"{address}\"\nsource = \"cell\"\nexchange_url = \"https://{address}\""
        );
        assert!(sandbox.read(".hallpass.toml").contains(&route), "{address}");
    }
}

#[test]
fn a_working_set_up_is_kept_and_gains_the_config() {
    let sandbox = Sandbox::empty();
    sandbox.script("wrapper", r#"exec bazel-credhelper "$@""#);
    let own = "common --credential_helper=cache.example.com=%workspace%/bin/wrapper
build --remote_cache=grpcs://cache.example.com --remote_instance_name=spoke-web
build --incompatible_strict_action_env --remote_local_fallback\n";
    sandbox.write(".bazelrc", own);
    assert_eq!(setup_twice(&sandbox, WEB).stderr, "");
    let flags = sandbox.read(".bazelrc");
    let added: Vec<_> = flags
        .lines()
        .filter(|line| line.starts_with("common:remote"))
        .collect();
    assert_eq!(
        added,
        ["common:remote --credential_helper=cache.example.com=%workspace%/bin/wrapper"]
    );
}

#[test]
fn what_was_meant_for_another_service_is_named_and_not_shown() {
    let mut sandbox = Sandbox::empty();
    sandbox.set("GF_REAPI_EXCHANGE_URL", "https://exchange.example.com");
    let own = "build:remote --remote_executor=grpcs://vendor.example
build --remote_header=x-trace=hunter2
build:remote --credential_helper=cache.example.com=another\n";
    sandbox.write(".bazelrc", own);
    let refused = setup(
        &sandbox,
        &format!("{WEB} --exchange-url https://me:hunter2@a.example"),
    );
    snapshot!(refused.error(), @"bazel-credhelper: --exchange-url is no URL to commit; give an HTTP URL with no password and no query");
    snapshot!(setup_twice(&sandbox, WEB).stderr, @r"
    warning: GF_REAPI_EXCHANGE_URL is not followed; if it is this cell's exchange, run this again with --exchange-url
    warning: --config=remote would send cache.example.com the --remote_header in [HOME]/.bazelrc; unless it is for this cell, move that flag under a config for its own service
    warning: --config=remote has a --remote_executor elsewhere, which can't use this cache; move it behind the gate, or give the cell a config of its own with --config NAME
    note: the new --credential_helper overrides an older one, which is kept
    ");
}

#[test]
fn the_cache_fallback_is_written_only_for_a_bazel_that_has_it() {
    for (version, has_it) in [
        ("7.7.1", false),
        ("8.0.0", false),
        ("latest", false),
        ("8.7.0\r\n", true),
        ("9.x", true),
        ("fork/10.0.0", true),
    ] {
        let sandbox = Sandbox::empty();
        sandbox.write(".bazelversion", version);
        setup_twice(&sandbox, WEB);
        let line = "\ncommon:remote --incompatible_remote_local_fallback_for_remote_cache";
        assert_eq!(sandbox.read(".bazelrc").contains(line), has_it, "{version}");
    }
}

#[test]
fn an_unknown_tenant_is_a_warning_that_a_second_run_mends() {
    let sandbox = Sandbox::empty();
    snapshot!(setup_twice(&sandbox, "cache.example.com").stderr, @"warning: no instance name was written, so the cell may refuse every build: not authenticated: there is no login to exchange for a cell token; run this again with --tenant NAME");
    setup_twice(&sandbox, WEB);
    assert!(
        sandbox
            .read(".bazelrc")
            .contains("--remote_instance_name=spoke-web")
    );
}

#[test]
fn after_a_mistake_nothing_is_written() {
    let errors = [
        ("grpc://cache.example.com", ""),
        ("grpcs://me:secret@cache.example.com", ""),
        ("unix:///run/cache", ""),
        ("grpcs://[::1]:8980", ""),
        ("cache.example.com", "[[routes]"),
        ("cache.example.com", "##\0"),
    ]
    .map(|(url, routes)| {
        let sandbox = Sandbox::empty();
        sandbox.write(".hallpass.toml", routes);
        let error = setup(&sandbox, &format!("{url} --tenant spoke-web")).error();
        assert_eq!(both_files(&sandbox), [b"", routes.as_bytes()]);
        error
    });
    snapshot!(errors.join("\n"), @r"
    bazel-credhelper: refusing to send tokens to cache.example.com unencrypted; use grpcs://, or list the host in HALLPASS_ALLOW_HTTP
    bazel-credhelper: the cell's URL has more than a host and a port; give it as grpcs://HOST or grpcs://HOST:PORT
    bazel-credhelper: the cell's URL is not for gRPC or HTTP; give it as grpcs://HOST or grpcs://HOST:PORT
    bazel-credhelper: the cell's URL has a host to which Bazel can't scope a helper; give it as grpcs://HOST or grpcs://HOST:PORT
    bazel-credhelper: [HOME]/.hallpass.toml is not valid TOML: unclosed array table, expected `]` at line 1; correct it and try again
    bazel-credhelper: [HOME]/.hallpass.toml is not UTF-8 or UTF-16 text; save it as UTF-8
    ");
}

#[test]
fn it_stops_before_the_cell_would_get_another_services_header() {
    let key = "--remote_header=x-api-key=hunter2";
    let vendor = format!("build:cache --remote_cache=vendor.example {key}");
    for (own, file, other, way_out) in [
        (
            "",
            ".bazelrc",
            format!("build:remote {key}"),
            "--config NAME",
        ),
        (
            "",
            ".bazelrc",
            format!("test:remote --config=a\ncommon:a --config cache\n{vendor}"),
            "--config NAME",
        ),
        (
            "",
            ".bazelrc",
            format!("build:ci --config=remote {key}"),
            "--config NAME",
        ),
        (
            "build:remote --config=cache\nimport %workspace%/a.rc",
            "a.rc",
            vendor.clone(),
            "--config NAME",
        ),
        (
            "try-import user.rc",
            "user.rc",
            "build:remote --remote_cache_header x=hunter2".into(),
            "--config NAME",
        ),
        (
            "",
            "user/.bazelrc",
            format!("build {key}"),
            "move that flag",
        ),
        (
            "",
            ".bazelrc",
            format!("build --config=cache\n{vendor}"),
            "move that flag",
        ),
        (
            "",
            ".bazelrc",
            "build --remote_cache=vendor.example --remote_header=x=hunter2".into(),
            "move that flag",
        ),
        (
            "",
            ".bazelrc",
            format!("common --enable_platform_specific_config\nbuild:linux {key}"),
            "move that flag",
        ),
    ] {
        let mut sandbox = Sandbox::empty();
        sandbox.set("HOME", sandbox.path("user"));
        sandbox.write(".bazelrc", own);
        sandbox.write(file, &other);
        let before = both_files(&sandbox);
        let error = setup(&sandbox, WEB).error();
        assert!(
            error.contains(way_out) && error.contains(file),
            "{other}: {error}"
        );
        assert!(!error.contains("hunter2"));
        assert_eq!(both_files(&sandbox), before);

        let elsewhere = format!("{WEB} --config cell");
        if way_out == "--config NAME" {
            assert!(
                setup_twice(&sandbox, &elsewhere)
                    .stdout
                    .contains("--config=cell")
            );
            assert!(
                sandbox
                    .read(".bazelrc")
                    .contains("common:cell --remote_cache=grpcs://cache")
            );
        } else {
            setup(&sandbox, &elsewhere).error();
        }
    }
}

#[test]
fn an_older_value_is_overridden_wherever_it_comes_from() {
    let sandbox = Sandbox::empty();
    let own = "build:remote --config=old\ncommon:old --remote_cache=old.example --config=remote\n";
    sandbox.write(".bazelrc", own.replace(" --config=remote", ""));
    setup_twice(&sandbox, WEB);
    assert!(
        sandbox
            .read(".bazelrc")
            .contains("build:remote --remote_cache=grpcs://cache")
    );
    // Bazel refuses configs that include each other, but `setup` must not hang on them.
    sandbox.write(".bazelrc", own);
    setup(&sandbox, WEB).success();
}

#[test]
fn a_short_tenant_name_means_the_full_one() {
    let [short, full] = ["web", "spoke-web"].map(|tenant| {
        let sandbox = Sandbox::empty();
        setup_twice(&sandbox, &format!("cache.example.com --tenant {tenant}"));
        both_files(&sandbox)
    });
    assert_eq!(short, full);
}

#[test]
fn the_audience_is_the_gates_url_when_the_gate_accepts_that() {
    let h = harness();
    let cell = h.start_cell(&CellOptions::default()).unwrap();
    let mut sandbox = Sandbox::new(&h, Identity::GithubMain);
    sandbox.unset("GF_REAPI_EXCHANGE_URL");
    setup_twice(&sandbox, &cell.url());
    let audience = format!("audience = \"http://{}\"", cell.address());
    assert!(sandbox.read(".hallpass.toml").contains(&audience));
    assert!(can_write(&token(&sandbox, &cell.url())));
}

#[test]
fn files_in_any_encoding_and_layout_get_the_same_lines() {
    let flags = "# Ours.\nbuild --jobs=2\n";
    let routes = "# Ours.\n[[routes]]\nhost = 'a.example' # A.\nsource = 'none'\n# The end.\n";
    let after = |save: &dyn Fn(&str) -> Vec<u8>, routes_too: bool| {
        let sandbox = Sandbox::empty();
        sandbox.write(".bazelrc", save(flags));
        sandbox.write(
            ".hallpass.toml",
            if routes_too {
                save(routes)
            } else {
                routes.into()
            },
        );
        setup(&sandbox, WEB).success();
        both_files(&sandbox)
    };
    let [plain_flags, plain_routes] = after(&|text| text.into(), true);
    let plain_routes = String::from_utf8(plain_routes).unwrap();
    assert!(
        plain_routes.starts_with(&format!("{routes}\n[[routes]]\n")),
        "{plain_routes}"
    );
    for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        let utf16 = |text: &str| -> Vec<u8> {
            let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
            text.encode_utf16().flat_map(to_bytes).collect()
        };
        // Bazel can't read UTF-16, so the bazelrc is converted. Only the routes file stays UTF-16.
        assert_eq!(
            after(&utf16, true),
            [plain_flags.clone(), utf16(&plain_routes)]
        );
    }
    assert_eq!(
        after(&|text| text.replace('\n', "\r").into(), false)[0],
        plain_flags
    );

    let sandbox = Sandbox::empty();
    sandbox.write(
        ".hallpass.toml",
        "routes = [{ host = '*', source = 'none' }]",
    );
    setup(&sandbox, WEB).success();
    let lines = sandbox.line("bazel-credhelper print-bazelrc").run().line();
    assert!(lines.contains("cache.example.com"));
    assert!(
        get(&sandbox, "https://cache.example.com/")
            .error()
            .contains("login")
    );
}

#[test]
fn bazel_query_takes_the_config_and_the_users_file_comes_last() {
    let Some(bazel) = Bazel::find() else { return };
    let sandbox = Sandbox::empty();
    let last = "# Your own flags.\ntry-import %workspace%/user.bazelrc\n";
    sandbox.write(
        "src/.bazelrc",
        format!("common --noenable_bzlmod\n\n{last}"),
    );
    sandbox.write(
        "src/user.bazelrc",
        "common:remote --remote_instance_name=mine",
    );
    sandbox.write("src/WORKSPACE", "");
    sandbox.write("src/BUILD", "filegroup(name = 'all-files')");
    // The cache is down, and there is no login.
    let mut command = sandbox.line(&format!(
        "bazel-credhelper setup grpc://{} --tenant web",
        closed_port()
    ));
    command.current_dir(sandbox.path("src")).run().success();
    assert!(sandbox.read("src/.bazelrc").ends_with(last));

    let mut query = bazel.command(&sandbox, "src");
    let ran = query
        .args(["query", "--config=remote", "--announce_rc", "//:all"])
        .run()
        .success();
    assert_eq!(ran.stdout.trim(), "//:all-files");
    assert!(
        ran.stderr.rfind("_name=mine").unwrap() > ran.stderr.rfind("_name=spoke-web").unwrap(),
        "{ran}"
    );
}

#[test]
fn taking_over_another_caches_config_warns_of_headers_that_it_cannot_see() {
    for (config, is_warned) in [("remote", true), ("cell", false)] {
        let sandbox = Sandbox::empty();
        let own = "build:remote --remote_cache=vendor.example\ntry-import %workspace%/user.rc\n";
        sandbox.write(".bazelrc", own);
        let arguments = format!("{WEB} --config {config}");
        let said = setup(&sandbox, &arguments).success().stderr;
        assert_eq!(
            said.contains("used vendor.example until now"),
            is_warned,
            "{said}"
        );
        assert_eq!(setup(&sandbox, &arguments).success().stderr, "");
    }
}
