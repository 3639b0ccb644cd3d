//! The Windows builds of the clients, under Wine. `scripts/check-windows --wine` runs these tests.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use hallpass_harness::{CellOptions, Endpoint, Harness, Identity, names};
use serde_json::json;

use crate::support::{Ran, Run, Sandbox, harness, in_loopback_namespace, skip, tool};

/// A Windows installation in a sandbox. Dropping it ends its processes.
struct Windows {
    sandbox: Sandbox,
    /// The folder that `scripts/check-windows` built in.
    built: PathBuf,
}

impl Windows {
    fn start() -> Option<Self> {
        let built = std::env::var_os("HALLPASS_TEST_WINDOWS");
        let built = PathBuf::from(built.or_else(|| skip("scripts/check-windows"))?);
        tool("wine")?;
        if !in_loopback_namespace() {
            return None;
        }
        let mut sandbox = Sandbox::empty();
        let (prefix, programs) = (sandbox.path("wine"), sandbox.path("Program Files"));
        sandbox
            .set("WINEPREFIX", prefix)
            .set("WINEPATH", programs)
            .set("WINEDEBUG", "-all")
            // Without this, Wine offers to download Mono and Gecko.
            .set("WINEDLLOVERRIDES", "mscoree,mshtml=");
        std::fs::create_dir(sandbox.path("wine")).unwrap();
        let windows = Self { sandbox, built };
        // These leave background processes, which would keep a pipe open.
        for line in ["wineserver --persistent", "wine wineboot --init"] {
            let mut command = windows.sandbox.line(line);
            let status = command.stdout(Stdio::null()).stderr(Stdio::null()).status();
            assert!(status.unwrap().success(), "{line}");
        }
        let library = "bcryptprimitives.dll";
        let system = windows.sandbox.path("wine/drive_c/windows/system32");
        std::fs::copy(windows.built.join(library), system.join(library)).unwrap();
        Some(windows)
    }

    /// Takes on `identity`, with Windows' own folders for the login and the cache.
    fn switch_to(&mut self, harness: &Harness, identity: Identity) -> &mut Sandbox {
        self.sandbox
            .switch_to(harness, identity)
            .unset("HALLPASS_HOME")
    }

    fn command(&self, line: &str) -> Command {
        let (name, arguments) = line.split_once(' ').unwrap_or((line, ""));
        let folder = self.built.join("x86_64-pc-windows-gnu/debug");
        let mut command = self.sandbox.command("wine");
        command.arg(folder.join(format!("{name}.exe")));
        command.args(arguments.split_whitespace());
        command
    }

    fn helper(&self, uri: &str) -> Ran {
        let request = json!({"uri": uri}).to_string();
        self.command("bazel-credhelper get").run_with(request)
    }

    fn user_folder(&self) -> PathBuf {
        let users = std::fs::read_dir(self.sandbox.path("wine/drive_c/users")).unwrap();
        let mut folders = users.map(|entry| entry.unwrap().path());
        folders.find(|path| !path.ends_with("Public")).unwrap()
    }
}

impl Drop for Windows {
    fn drop(&mut self) {
        self.sandbox.line("wineserver --kill").run();
    }
}

fn google_tokens_are_cached_in_local_app_data(windows: &mut Windows, h: &Harness) {
    windows.switch_to(h, Identity::Developer);
    let token = windows.command("gcp-auth token").run().line();
    assert_eq!(h.token_owner(&token).unwrap(), names::DEV_A);
    let docker = windows
        .command("docker-credential-gcp-auth get")
        .run_with("gcr.io\r\n");
    assert_eq!(docker.json()["Secret"], token);
    assert_eq!(h.calls_to(Endpoint::Token).len(), 1);
    let cache = windows.user_folder().join("AppData/Local/hallpass");
    assert_eq!(windows.sandbox.files(cache).len(), 2);

    let replaced = windows
        .command("gcp-auth token --force-refresh")
        .run()
        .line();
    assert_ne!(replaced, token);
    assert_eq!(windows.command("gcp-auth token").run().line(), replaced);
}

fn a_job_gets_one_cell_token_from_both_programs(windows: &mut Windows, h: &Harness) {
    windows.switch_to(h, Identity::GithubMain);
    let step = windows.command(r"gh-oidc-exchange --output C:\token").run();
    step.success();
    let token = windows.sandbox.read("wine/drive_c/token");
    let reply = windows.helper("https://gf-reapi-cell.gf-rbe.svc/google.bytestream.ByteStream");
    assert_eq!(
        reply.json()["headers"]["Authorization"][0],
        format!("Bearer {token}")
    );
    assert_eq!(h.calls_to(Endpoint::Exchange).len(), 1);
}

fn the_helper_runs_a_batch_file_that_the_users_profile_names(windows: &mut Windows, h: &Harness) {
    windows.switch_to(h, Identity::Nobody);
    let sandbox = &windows.sandbox;
    let key = r#"{"Version": 1, "AccessKeyId": "%1", "SecretAccessKey": "s"}"#;
    sandbox.write("Program Files/keys.cmd", format!("@echo {key}\r\n"));
    sandbox.write("Program Files/keys", "#!/bin/sh\nexit 1\n");
    let config = windows.user_folder().join(".aws/config");
    sandbox.write(config, "[default]\r\ncredential_process = keys BATCH\r\n");
    let reply = windows
        .helper("https://tools.s3.us-east-2.amazonaws.com/a")
        .line();
    assert!(reply.contains("Credential=BATCH/"), "{reply}");
}

fn the_unit_tests_pass(windows: &Windows) {
    let list = windows.sandbox.read(windows.built.join("unit-tests.txt"));
    assert!(!list.is_empty());
    for program in list.lines().map(Path::new) {
        let mut command = windows.sandbox.command("wine");
        // Wine 8 can't replace an open file at all, which Windows 10 can.
        command
            .arg(program)
            .args(["--skip", "while_a_reader_has_it_open"]);
        let report = command.run().line();
        eprintln!("{}: {}", program.display(), report.lines().last().unwrap());
    }
}

/// The checks share one test because installing Windows is slow.
#[test]
#[ignore = "needs the programs that scripts/check-windows builds"]
fn the_clients_work_under_wine() {
    let Some(mut windows) = Windows::start() else {
        return;
    };
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    google_tokens_are_cached_in_local_app_data(&mut windows, &h);
    a_job_gets_one_cell_token_from_both_programs(&mut windows, &h);
    the_helper_runs_a_batch_file_that_the_users_profile_names(&mut windows, &h);
    the_unit_tests_pass(&windows);
}
