//! The server of the test provider in `harness/provider`, and repositories that use it.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use crate::Repo;
use crate::support::{Group, Ran, Run, Sandbox, repository, tool, wait_until};

pub(super) const LOCK: &str = ".terraform.lock.hcl";

/// How Terraform reaches the provider.
#[derive(Clone, Copy, Debug)]
pub(super) enum Source {
    /// A `network_mirror`, which gives a lock file only this platform's checksum.
    Mirror,
    /// The registry protocol, which adds signed checksums for three platforms.
    Registry,
}

pub(super) struct Server {
    _process: Group,
    folder: Sandbox,
}

impl Server {
    /// Servers with different `build` texts serve different packages under the same versions.
    pub(super) fn start(build: &str) -> Option<Self> {
        let folder = Sandbox::empty();
        let mut command = folder.command(tool("test-provider-python")?);
        command.arg(repository().join("harness/provider/server.py"));
        let mut process = Group::spawn(command.args([".", "--build", build]));
        wait_until("the provider's server is ready", || {
            assert!(process.child.try_wait().unwrap().is_none());
            folder.path("ready").exists()
        });
        Some(Self {
            _process: process,
            folder,
        })
    }

    /// Has the repository's commands use this server, through `~/.terraformrc`.
    pub(super) fn serve(&self, repo: &mut Repo, source: Source) {
        let config = match source {
            Source::Mirror => "mirror.tfrc",
            Source::Registry => "registry.tfrc",
        };
        repo.sandbox.write(".terraformrc", self.folder.read(config));
        repo.sandbox
            .set("SSL_CERT_FILE", self.folder.path("ca.pem"));
    }

    pub(super) fn offer(&self, versions: &str) {
        self.folder.write("versions", versions);
    }

    /// The downloads since the last call, such as `demo 1.0.0`.
    pub(super) fn downloads(&self) -> Vec<String> {
        let log = self.folder.read("downloads");
        self.folder.write("downloads", "");
        log.lines().map(str::to_owned).collect()
    }
}

/// A repository with no config, and a server for it.
pub(super) fn start(source: Source) -> Option<(Repo, Server)> {
    let (mut repo, server) = (Repo::bare()?, Server::start("")?);
    server.serve(&mut repo, source);
    Some((repo, server))
}

/// The code that requires the provider.
pub(super) fn requiring(constraint: &str) -> String {
    format!(
        r#"terraform {{
  required_providers {{
    demo = {{ source = "registry.example/example/demo", version = "{constraint}" }}
  }}
}}
"#
    )
}

impl Repo {
    /// A module with local state that requires the provider, and has this lock file.
    pub(super) fn demo_module(&self, name: &str, constraint: &str, lock: Option<&str>) {
        let code = requiring(constraint) + &crate::backend("local", "");
        self.write(&format!("{name}/main.tf"), code);
        lock.inspect(|lock| self.write(&format!("{name}/{LOCK}"), lock));
    }

    /// Runs Terraform's `init` without `tfo`, in a new folder outside the repository. Returns the
    /// lock file that it leaves.
    pub(super) fn terraform_alone(
        &self,
        constraint: &str,
        lock: Option<&str>,
        args: &str,
    ) -> (Ran, Option<String>) {
        let folder = self.sandbox.path("alone");
        let _ = std::fs::remove_dir_all(&folder);
        self.sandbox.write("alone/main.tf", requiring(constraint));
        lock.inspect(|lock| drop(self.sandbox.write(folder.join(LOCK), lock)));
        let mut command = self.sandbox.line(&format!("terraform init {args}"));
        let ran = command
            .current_dir(&folder)
            .env_remove("TF_PLUGIN_CACHE_DIR")
            .run();
        let lock = std::fs::read_to_string(folder.join(LOCK)).ok();
        std::fs::remove_dir_all(&folder).unwrap();
        (ran, lock)
    }

    /// The lock file that Terraform alone makes.
    pub(super) fn new_lock(&self, constraint: &str) -> String {
        let (ran, lock) = self.terraform_alone(constraint, None, "");
        ran.success();
        lock.unwrap()
    }

    pub(super) fn lock_of(&self, module: &str) -> String {
        self.read(&format!("{module}/{LOCK}"))
    }

    /// Every copy of the provider's program in the home folder, which holds the repository too.
    pub(super) fn programs(&self) -> Vec<PathBuf> {
        let mut files = self.sandbox.files("");
        files.retain(|path| {
            path.file_name()
                .unwrap()
                .to_string_lossy()
                .starts_with("terraform-provider-demo_v")
        });
        files
    }

    /// What changes when one of those is rewritten, replaced or added.
    pub(super) fn program_identities(&self) -> Vec<(u64, i64, i64)> {
        let each = self
            .programs()
            .into_iter()
            .map(|path| path.metadata().unwrap());
        each.map(|file| (file.ino(), file.mtime(), file.mtime_nsec()))
            .collect()
    }
}

/// The lock file without its lines that hold `text`.
pub(super) fn without(lock: &str, text: &str) -> String {
    lock.split_inclusive('\n')
        .filter(|line| !line.contains(text))
        .collect()
}

/// The lock file with every checksum replaced by a well-formed wrong one.
pub(super) fn with_wrong_checksums(lock: &str) -> String {
    let wrong = format!(
        "hashes = [\n    \"h1:{}=\",\n    \"zh:{}\",",
        "A".repeat(43),
        "0".repeat(64)
    );
    without(&without(lock, "h1:"), "zh:").replace("hashes = [", &wrong)
}
