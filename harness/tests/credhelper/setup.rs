//! `setup`, and the examples that a newcomer pastes.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use hallpass_harness::{CellOptions, Harness, Identity, names};

use super::get;
use crate::support::{Bazel, Ran, Run, Sandbox, harness, repository, snapshot};

const WEB: &str = "grpcs://cache.example.com --tenant spoke-web";

fn setup(sandbox: &Sandbox, arguments: &str) -> Ran {
    sandbox
        .line(&format!("bazel-credhelper setup {arguments}"))
        .run()
}

fn both_files(sandbox: &Sandbox) -> [Vec<u8>; 2] {
    [".bazelrc", ".hallpass.toml"].map(|name| fs::read(sandbox.path(name)).unwrap_or_default())
}

fn example(path: &str) -> String {
    fs::read_to_string(repository().join(path)).unwrap()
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
    build:remote --credential_helper=cache.example.com=bazel-credhelper
    build:remote --remote_cache=grpcs://cache.example.com
    build:remote --remote_instance_name=spoke-web
    build:remote --incompatible_strict_action_env
    build:remote --remote_local_fallback
    # Bazel 8 and later fail while the cache is down, unless they have and get this flag:
    # build:remote --incompatible_remote_local_fallback_for_remote_cache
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
            b"try-import %workspace%/user.rc\n",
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
        assert_eq!(
            lines,
            "common --credential_helper=cache.example.com=bazel-credhelper"
        );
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
        .filter(|line| line.starts_with("build:remote"))
        .collect();
    assert_eq!(
        added,
        ["build:remote --remote_cache=grpcs://cache.example.com"]
    );
}

#[test]
fn what_was_meant_for_another_service_is_named_and_not_shown() {
    let mut sandbox = Sandbox::empty();
    sandbox.set("GF_REAPI_EXCHANGE_URL", "https://exchange.example.com");
    let own = "build:remote --remote_executor=grpcs://vendor.example --remote_header=x-key=hunter2
build:remote --credential_helper=cache.example.com=another\n";
    sandbox.write(".bazelrc", own);
    let refused = setup(
        &sandbox,
        &format!("{WEB} --exchange-url https://me:hunter2@a.example"),
    );
    snapshot!(refused.error(), @"bazel-credhelper: --exchange-url is no URL to commit; give an HTTP URL with no password and no query");
    snapshot!(setup_twice(&sandbox, WEB).stderr, @r"
    warning: GF_REAPI_EXCHANGE_URL is not followed; if it is this cell's exchange, run this again with --exchange-url
    note: the new --credential_helper overrides an older one, which is kept
    warning: --config=remote has a --remote_executor elsewhere, which can't use this cache; move it to another config, or behind the gate
    warning: --config=remote will send its --remote_header to cache.example.com; move it to another config if it is another service's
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
        let line = "\nbuild:remote --incompatible_remote_local_fallback_for_remote_cache";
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
        (
            "cache.example.com",
            "routes = [{host = 'a.example', source = 'none'}]",
        ),
        ("cache.example.com", "#\0"),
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
    bazel-credhelper: can't add a route to [HOME]/.hallpass.toml; write its routes as `[[routes]]` tables, and run this again
    bazel-credhelper: can't add to [HOME]/.hallpass.toml, which is not UTF-8; save it as UTF-8
    ");
}

/// A new machine with the example's sources in `src`, and no variable that names the cell.
fn machine(h: &Harness, identity: Identity) -> Sandbox {
    let mut sandbox = Sandbox::new(h, identity);
    sandbox
        .unset("GF_REAPI_EXCHANGE_URL")
        .unset("GF_REAPI_TENANT");
    for name in ["WORKSPACE", "BUILD.bazel", "greeting.txt"] {
        sandbox.write(format!("src/{name}"), example(&format!("bazel/{name}")));
    }
    sandbox
}

/// The arguments of each different `bazel build` in the example workflow.
fn workflow_builds() -> Vec<String> {
    let workflow = example("bazel/.github/workflows/build.yml");
    let lines = workflow
        .lines()
        .filter_map(|line| line.split_once("run: bazel build "));
    let mut builds: Vec<_> = lines.map(|(_, arguments)| arguments.to_owned()).collect();
    assert!(!builds.is_empty());
    builds.dedup();
    builds
}

/// The arguments of `bazel build` in the example Kubernetes job.
fn pod_build() -> String {
    let manifest = example("deploy/kubernetes/build-job.yaml");
    let lines = manifest
        .lines()
        .map(str::trim)
        .skip_while(|line| *line != "- build");
    let items: Vec<_> = lines
        .skip(1)
        .map_while(|line| line.strip_prefix("- "))
        .collect();
    items.join(" ").replace("/hallpass/", "")
}

#[test]
fn setup_and_every_example_give_a_cache_hit() {
    let Some(bazel) = Bazel::find() else { return };
    let h = harness();
    let cell = h.start_cell(&CellOptions::default()).unwrap();
    let at_the_harness = |text: &str| {
        [names::CELL_AUDIENCE, "cache.example.com"]
            .iter()
            .fold(text.to_owned(), |text, host| {
                text.replace(&format!("grpcs://{host}"), &cell.url())
                    .replace(
                        &format!("https://{host}"),
                        &format!("http://{}", cell.address()),
                    )
                    .replace(host, "127.0.0.1")
            })
    };
    let is_hit = |machine: &Sandbox, arguments: &str| {
        let mut command = bazel.command(machine, "src");
        command
            .args(["build", "--noenable_bzlmod"])
            .args(arguments.split(' '));
        command
            .run()
            .success()
            .stderr
            .contains(" 1 remote cache hit")
    };

    for (identity, hits) in [(Identity::GithubMain, false), (Identity::GithubPr, true)] {
        let machine = machine(&h, identity);
        let mut command = machine.line(&format!("bazel-credhelper setup {}", cell.url()));
        command.current_dir(machine.path("src")).run().success();
        assert_eq!(is_hit(&machine, "--config=remote //..."), hits);
    }

    let workflow = workflow_builds()
        .into_iter()
        .map(|build| (Identity::GithubPr, build));
    for (identity, arguments) in workflow.chain([(Identity::Pod, pod_build())]) {
        let machine = machine(&h, identity);
        // The example's own scope must do, without the demo's.
        let flags =
            example("bazel/.bazelrc").replace("--credential_helper=127.0.0.1=bazel-credhelper", "");
        machine.write("src/.bazelrc", at_the_harness(&flags));
        machine.write(
            "src/.hallpass.toml",
            at_the_harness(&example("bazel/.hallpass.toml")),
        );
        assert!(is_hit(&machine, &at_the_harness(&arguments)), "{arguments}");
    }
}
