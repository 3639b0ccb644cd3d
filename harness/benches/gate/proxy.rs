//! A proxy under test: one process with one worker on one core.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::site::Site;

pub(crate) struct Proxy {
    pub(crate) address: SocketAddr,
    child: Option<Child>,
    /// The path of its log, and the text that marks the row of a successful call.
    log: Option<(PathBuf, &'static str)>,
}

impl Proxy {
    pub(crate) fn none(backend: SocketAddr) -> Self {
        Self {
            address: backend,
            child: None,
            log: None,
        }
    }

    /// Runs `program` with `args` and then the path of its config, and waits until it listens.
    pub(crate) fn start(
        site: &Site,
        program: &Path,
        args: &[&str],
        config: impl FnOnce(SocketAddr) -> String,
    ) -> Self {
        let address = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap();
        // Envoy chooses the config's format by its extension. The other proxies ignore the
        // extension.
        let (path, log) = (site.path("config.json"), site.path("stderr"));
        fs::write(&path, config(address)).unwrap();
        let mut command = Command::new(which::which("taskset").unwrap());
        command
            .args(["-c", &site.proxy_core.to_string()])
            .arg(program)
            .args(args)
            .arg(path);
        command
            .env_clear()
            .env("HOME", site.path(""))
            .env("GCE_METADATA_HOST", "127.0.0.1:1");
        let child = command
            .current_dir(site.path(""))
            .stderr(fs::File::create(&log).unwrap())
            .spawn()
            .unwrap();
        let proxy = Self {
            address,
            child: Some(child),
            log: None,
        };
        let deadline = Instant::now() + Duration::from_secs(10);
        while TcpStream::connect(address).is_err() {
            assert!(
                Instant::now() < deadline,
                "{}",
                fs::read_to_string(&log).unwrap()
            );
            std::thread::sleep(Duration::from_millis(10));
        }
        proxy
    }

    /// Says that each call that passes leaves a row with `mark` in the file at `path`.
    pub(crate) fn logging(mut self, path: PathBuf, mark: &'static str) -> Self {
        self.log = Some((path, mark));
        self
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.as_ref().unwrap().id()
    }

    /// User and system time of all its threads.
    pub(crate) fn cpu_time(&self) -> Duration {
        let threads = self
            .child
            .iter()
            .flat_map(|child| fs::read_dir(format!("/proc/{}/task", child.id())).unwrap());
        threads
            .map(|thread| thread_cpu_time(&thread.unwrap().path()))
            .sum()
    }

    pub(crate) fn peak_bytes(&self) -> u64 {
        self.child.as_ref().map_or(0, |child| {
            let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
            let line = status
                .lines()
                .find_map(|line| line.strip_prefix("VmHWM:"))
                .unwrap();
            line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
        })
    }

    /// Stops the proxy. If it keeps a log, this checks that all `calls` were logged.
    pub(crate) fn finish(mut self, calls: usize) {
        self.stop();
        if let Some((path, mark)) = &self.log {
            let rows = BufReader::new(fs::File::open(path).unwrap()).lines();
            let passed = rows.filter(|row| row.as_ref().unwrap().contains(mark));
            assert_eq!(passed.count(), calls);
        }
    }

    fn stop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = kill(Pid::from_raw(child.id().cast_signed()), Signal::SIGTERM);
            let _ = child.wait();
        }
    }
}

/// User and system time of the thread whose folder in `/proc` is `thread`.
pub(crate) fn thread_cpu_time(thread: &Path) -> Duration {
    let stats = fs::read_to_string(thread.join("schedstat")).unwrap();
    Duration::from_nanos(stats.split(' ').next().unwrap().parse().unwrap())
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.stop();
        if let Some((path, _)) = &self.log {
            let _ = fs::remove_file(path);
        }
    }
}
