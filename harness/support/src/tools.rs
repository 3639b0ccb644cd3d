//! The real tools: finding them, and running them within loopback.

use std::fs::File;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use hallpass_harness::{Harness, names};

use super::{Group, PROGRAMS, Ran, Run, Sandbox, binaries, repository, wait_until};

/// Names a Bazel, ahead of the one on `PATH`.
const BAZEL: &str = "HALLPASS_TEST_BAZEL";
/// Set in a test that was started again inside a network namespace.
const ISOLATED: &str = "HALLPASS_TEST_ISOLATED";
/// Names a file that gets a line for each skipped test, from which `scripts/test` counts them.
const SKIPS: &str = "HALLPASS_TEST_SKIPS";

/// Says that this test is skipped, or fails it in CI.
pub fn skip<T>(missing: &str) -> Option<T> {
    assert!(
        std::env::var_os("CI").is_none_or(|value| value.is_empty()),
        "CI needs {missing}"
    );
    let note = format!("skipped {}: it needs {missing}\n", test_name());
    // Not `eprintln!`, whose output is hidden when a test passes.
    std::io::stderr().write_all(note.as_bytes()).unwrap();
    if let Some(path) = std::env::var_os(SKIPS) {
        let mut file = File::options().append(true).open(path).unwrap();
        let line = format!("{}\t{missing}\n", test_name());
        file.write_all(line.as_bytes()).unwrap();
    }
    None
}

fn test_name() -> String {
    std::thread::current().name().unwrap_or_default().to_owned()
}

/// Where `scripts/tools` installs: commands in `bin/`, a venv for each PyPI program in
/// `python/NAME`, and npm packages in `node/node_modules`.
pub fn tools_folder() -> &'static Path {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let mut script = Command::new(repository().join("scripts/tools"));
        Ran::from(script.arg("--folder").output().unwrap())
            .line()
            .into()
    });
    &FOLDER
}

/// A command that `scripts/tools` installed, or else one on `PATH`:
/// `let Some(terraform) = tool("terraform") else { return };`
pub fn tool(name: &str) -> Option<PathBuf> {
    which::which(tools_folder().join("bin").join(name))
        .or_else(|_| which::which(name))
        .ok()
        .or_else(|| skip(name))
}

/// Whether this test runs where only loopback exists. If not, this runs it again in such a place
/// and checks that it passed there: `if !in_loopback_namespace() { return; }`
pub fn in_loopback_namespace() -> bool {
    if std::env::var_os(ISOLATED).is_some() {
        return true;
    }
    let isolated = || {
        let mut command = Command::new("unshare");
        command.arg(if nix::unistd::geteuid().is_root() {
            "-n"
        } else {
            "-rn"
        });
        command.args([
            "sh",
            "-ec",
            r#"PATH=$PATH:/sbin ip link set lo up; exec "$@""#,
            "-",
        ]);
        command
    };
    if !isolated()
        .arg("true")
        .output()
        .is_ok_and(|output| output.status.success())
    {
        return skip("a network namespace (`unshare -n` and `ip`)").unwrap_or(false);
    }
    let mut again = isolated();
    again.arg(std::env::current_exe().unwrap()).args([
        "--exact",
        "--include-ignored",
        &test_name(),
    ]);
    again.env(ISOLATED, "1").env(PROGRAMS, binaries());
    let ran = Ran::from(again.output().unwrap()).success();
    assert!(ran.stdout.contains(" 1 passed"), "{ran}");
    std::io::stderr().write_all(ran.stderr.as_bytes()).unwrap();
    false
}

/// Logs the real gcloud in as `email`, which becomes its active account.
pub fn gcloud_log_in(sandbox: &mut Sandbox, harness: &Harness, email: &str) {
    assert!(
        std::env::var_os(ISOLATED).is_some(),
        "gcloud ignores some overrides: call in_loopback_namespace first"
    );
    sandbox.set("CLOUDSDK_AUTH_CLIENT_ID", names::CLIENT_ID);
    sandbox.set("CLOUDSDK_AUTH_CLIENT_SECRET", harness.client_secret());
    let login = harness.authorized_user(email);
    let mut command = sandbox.line("gcloud auth activate-refresh-token");
    command
        .args([email, login["refresh_token"].as_str().unwrap()])
        .run()
        .success();
}

/// A program on this machine, or one in the root folder of `scripts/debian-testing`.
pub enum Program {
    Native(PathBuf),
    DebianTesting { root: PathBuf, name: &'static str },
}

impl Program {
    /// `name` on `PATH`, or else in Debian testing.
    pub fn find(name: &'static str) -> Option<Self> {
        let native = which::which(name).ok().map(Self::Native);
        native
            .or_else(|| Self::debian_testing(name))
            .or_else(|| skip(name))
    }

    fn debian_testing(name: &'static str) -> Option<Self> {
        let output = Command::new(repository().join("scripts/debian-testing"))
            .arg("root")
            .output()
            .ok()?;
        let root = PathBuf::from(String::from_utf8(output.stdout).ok()?.trim());
        (output.status.success() && nix::unistd::geteuid().is_root())
            .then_some(Self::DebianTesting { root, name })
    }

    /// A command that runs the program, with access to the sandbox and to our binaries.
    pub fn command(&self, sandbox: &Sandbox) -> Command {
        match self {
            Self::Native(path) => sandbox.command(path),
            Self::DebianTesting { root, name } => {
                let shared = [sandbox.home().to_owned(), binaries()];
                let mut command = sandbox.command(repository().join("scripts/debian-testing"));
                command.arg(name).env("DEBIAN_TESTING_ROOT", root);
                command.env(
                    "DEBIAN_TESTING_SHARE",
                    std::env::join_paths(shared).unwrap(),
                );
                command
            }
        }
    }
}

/// A real Bazel, 6.1 or later.
pub struct Bazel(Program);

impl Bazel {
    pub fn find() -> Option<Self> {
        let named = std::env::var_os(BAZEL).filter(|name| !name.is_empty());
        let named = named
            .map(|name| which::which(name).unwrap_or_else(|_| panic!("{BAZEL} names no program")));
        let native = named.or_else(|| which::which("bazel").ok().filter(has_credential_helpers));
        let program = native
            .map(Program::Native)
            .or_else(|| Program::debian_testing("bazel"));
        program.map(Self).or_else(|| skip("Bazel 6.1 or later"))
    }

    /// `bazel` and its startup flags, in the sandbox's folder `workspace`. No server outlives it,
    /// and a new sandbox has no local cache.
    pub fn command(&self, sandbox: &Sandbox, workspace: &str) -> Command {
        let mut command = self.0.command(sandbox);
        command.current_dir(sandbox.path(workspace));
        command.args(["--batch", "--nohome_rc"]);
        // Turn off the JVM's optimizing compiler, in which a short run would spend most of its
        // time.
        command.args([
            "--host_jvm_args=-XX:TieredStopAtLevel=1",
            "--host_jvm_args=-XX:+UseSerialGC",
        ]);
        command.arg(format!(
            "--output_user_root={}",
            sandbox.path("bazel-root").display()
        ));
        command
    }
}

fn has_credential_helpers(bazel: &PathBuf) -> bool {
    let version = Sandbox::empty()
        .command(bazel)
        .arg("--version")
        .run()
        .stdout;
    let numbers = version
        .split(|c: char| !c.is_ascii_digit())
        .filter_map(|n| n.parse().ok());
    numbers.take(2).collect::<Vec<u32>>() >= vec![6, 1]
}

/// A real `buildbox-casd`: a cache and an executor. Dropping it ends its process group.
pub struct Casd {
    address: SocketAddr,
    _group: Group,
    _sandbox: Sandbox,
}

impl Casd {
    /// Starts one that executes for `instance`, and waits until it listens.
    pub fn start(instance: &str) -> Option<Self> {
        let native = which::which("buildbox-casd")
            .ok()
            .zip(which::which("buildbox-run-hosttools").ok());
        let (program, runner) = match native {
            Some((casd, runner)) => (Program::Native(casd), runner),
            None => (
                Program::find("buildbox-casd")?,
                "/usr/bin/buildbox-run-hosttools".into(),
            ),
        };
        let sandbox = Sandbox::empty();
        // Choose a free port here, since `buildbox-casd` can't report one that it chose itself.
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
            .unwrap()
            .local_addr()
            .unwrap();
        let log = File::create(sandbox.path("casd.log")).unwrap();
        let mut command = program.command(&sandbox);
        command
            .arg(format!("--bind={address}"))
            .arg(format!("--local-server-instance={instance}"))
            .arg(format!("--buildbox-run={}", runner.display()))
            .arg(sandbox.path("cache"))
            .stdin(Stdio::null())
            .stdout(log.try_clone().unwrap())
            .stderr(log);
        let mut group = Group::spawn(&mut command);
        wait_until("buildbox-casd listens", || {
            assert!(
                group.child.try_wait().unwrap().is_none(),
                "{}",
                sandbox.read("casd.log")
            );
            TcpStream::connect(address).is_ok()
        });
        Some(Self {
            address,
            _group: group,
            _sandbox: sandbox,
        })
    }

    /// `grpc://127.0.0.1:PORT`
    pub fn url(&self) -> String {
        format!("grpc://{}", self.address)
    }
}
