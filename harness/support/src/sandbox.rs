//! A private home and an empty environment for every process that a test starts.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use hallpass_harness::{Environment, Harness, Identity};
use tempfile::TempDir;
use tokio::net::TcpSocket;

use super::{binaries, tools_folder};

/// A loopback port that this process holds and that refuses every connection.
pub fn closed_port() -> SocketAddr {
    static SOCKET: LazyLock<TcpSocket> = LazyLock::new(|| {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        socket
    });
    SOCKET.local_addr().unwrap()
}

/// A home folder, removed on drop, and the only variables that commands get.
pub struct Sandbox {
    _folder: TempDir,
    home: PathBuf,
    vars: BTreeMap<OsString, OsString>,
}

impl Sandbox {
    /// A sandbox that knows of no harness.
    pub fn empty() -> Self {
        let folder = tempfile::Builder::new()
            .prefix("hallpass-test-")
            .tempdir()
            .unwrap();
        let home = folder.path().canonicalize().unwrap();
        fs::create_dir(home.join("tmp")).unwrap();
        let inherited = std::env::var_os("PATH").unwrap_or_default();
        let path = [home.join("bin"), binaries(), tools_folder().join("bin")]
            .into_iter()
            .chain(std::env::split_paths(&inherited));
        let mut sandbox = Self {
            _folder: folder,
            home: home.clone(),
            vars: BTreeMap::new(),
        };
        sandbox
            .set("HOME", &home)
            .set("TMPDIR", home.join("tmp"))
            .set("PATH", std::env::join_paths(path).unwrap())
            .set("HALLPASS_KEYCHAIN", "off")
            .set("CHECKPOINT_DISABLE", "1")
            .set("GCE_METADATA_HOST", closed_port().to_string())
            .set("AWS_EC2_METADATA_DISABLED", "true")
            .set(
                "AZURE_POD_IDENTITY_AUTHORITY_HOST",
                format!("http://{}", closed_port()),
            )
            // The proxy is a closed port, so a request to a real default endpoint also fails on
            // loopback.
            .set("HTTPS_PROXY", format!("http://{}", closed_port()))
            .set("NO_PROXY", "127.0.0.1,localhost,::1");
        sandbox
    }

    /// A sandbox whose commands authenticate to `harness` as `identity`. `HALLPASS_HOME` is
    /// `hallpass/` and gcloud's folder is `gcloud/`.
    pub fn new(harness: &Harness, identity: Identity) -> Self {
        let mut sandbox = Self::empty();
        sandbox.switch_to(harness, identity);
        sandbox
    }

    /// Becomes another identity in the same home, with the same token cache.
    pub fn switch_to(&mut self, harness: &Harness, identity: Identity) -> &mut Self {
        self.apply(&harness.environment(identity, &self.home).unwrap())
    }

    pub fn apply(&mut self, environment: &Environment) -> &mut Self {
        for (name, value) in environment.iter() {
            match value {
                Some(value) => self.set(name, value),
                None => self.unset(name),
            };
        }
        self
    }

    pub fn set(&mut self, name: &str, value: impl AsRef<OsStr>) -> &mut Self {
        self.vars.insert(name.into(), value.as_ref().to_owned());
        self
    }

    pub fn unset(&mut self, name: &str) -> &mut Self {
        assert_ne!(name, "GCE_METADATA_HOST", "it must stay on loopback");
        self.vars.remove(OsStr::new(name));
        self
    }

    pub fn var(&self, name: &str) -> &str {
        self.vars[OsStr::new(name)].to_str().unwrap()
    }

    /// The same environment, for calls into the library.
    pub fn context(&self) -> hallpass_core::Context {
        hallpass_core::Context::from_vars(&self.vars)
    }

    /// Writes `credentials.json` and names it in `GOOGLE_APPLICATION_CREDENTIALS`.
    pub fn use_credentials(&mut self, file: &serde_json::Value) -> PathBuf {
        let path = self.write("credentials.json", format!("{file:#}\n"));
        self.set("GOOGLE_APPLICATION_CREDENTIALS", &path);
        path
    }

    pub fn home(&self) -> &Path {
        &self.home
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.home.join(relative)
    }

    /// Writes a file, and the folders above it.
    pub fn write(&self, relative: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(relative);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        path
    }

    /// Writes a shell script as `bin/NAME`, which is first on `PATH`.
    pub fn script(&self, name: &str, body: &str) -> PathBuf {
        // Running a file that this process wrote can fail with ETXTBSY, if another thread forked
        // while it was open. So a child process makes the executable copy.
        let source = self.write(format!("bin/{name}.source"), format!("#!/bin/sh\n{body}\n"));
        let path = self.path("bin").join(name);
        assert!(
            Command::new("cp")
                .args([&source, &path])
                .status()
                .unwrap()
                .success()
        );
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
        path
    }

    #[track_caller]
    pub fn read(&self, relative: impl AsRef<Path>) -> String {
        fs::read_to_string(self.path(relative)).unwrap()
    }

    /// Every file under a folder, at any depth, sorted.
    pub fn files(&self, relative: impl AsRef<Path>) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.path(relative))
            .into_iter()
            .flatten()
            .flatten();
        let expand = |entry: fs::DirEntry| match entry.file_type() {
            Ok(kind) if kind.is_dir() => self.files(entry.path()),
            _ => vec![entry.path()],
        };
        let mut files: Vec<_> = entries.flat_map(expand).collect();
        files.sort();
        files
    }

    /// One of our binaries or a program on `PATH`, started in the home folder.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.env_clear().envs(&self.vars).current_dir(&self.home);
        command
    }

    /// A command from words split as a shell would, such as `gcp-auth token -o json`.
    pub fn line(&self, line: &str) -> Command {
        let words = shlex::split(line).unwrap();
        let mut command = self.command(&words[0]);
        command.args(&words[1..]);
        command
    }
}
