//! The proxies under test, each one process with one worker on one core.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::json;

use crate::load::TENANT;

const ISSUER: &str = "https://tokens.example";

pub(crate) struct Proxy {
    pub(crate) address: SocketAddr,
    child: Option<Child>,
    audit_log: Option<PathBuf>,
}

/// Writes `jwks.json`, and returns a token with every verb.
pub(crate) fn write_issuer(folder: &Path) -> String {
    let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
    let (x, y) = key.public_key().as_ref()[1..].split_at(32);
    let jwks = json!({"keys": [{"kty": "EC", "crv": "P-256", "x": BASE64.encode(x), "y": BASE64.encode(y)}]});
    fs::write(folder.join("jwks.json"), jwks.to_string()).unwrap();
    let verbs = [
        "cas:Read",
        "cas:Write",
        "actioncache:Read",
        "actioncache:Write",
        "remoteexecution:Run",
    ];
    let now = jiff::Timestamp::now().as_second();
    let claims = json!({
        "iss": ISSUER, "aud": "gf-reapi-cell.gf-rbe.svc", "sub": "repo:example/web:ref:refs/heads/main",
        "jti": "0".repeat(43), "iat": now, "nbf": now, "exp": now + 86_400,
        "tenant": TENANT, "scopes": verbs.map(|verb| format!("{verb} tenant:{TENANT}")),
    });
    let signed = [json!({"alg": "ES256"}), claims]
        .map(|part| BASE64.encode(part.to_string()))
        .join(".");
    format!(
        "{signed}.{}",
        BASE64.encode(key.sign(&SystemRandom::new(), signed.as_bytes()).unwrap())
    )
}

impl Proxy {
    pub(crate) fn none(backend: SocketAddr) -> Self {
        Self {
            address: backend,
            child: None,
            audit_log: None,
        }
    }

    /// The gate in enforce mode, with its audit log in a file.
    pub(crate) fn gate(program: &Path, folder: &Path, core: usize, backend: SocketAddr) -> Self {
        let mut gate = Self::start(folder, core, program, &["serve", "--config"], |address| {
            format!(
                "listen = '{address}'\nworkers = 1\naudit_log = 'audit.jsonl'\n\
                 [tenants.{TENANT}]\nupstream = 'grpc://{backend}'\n\
                 [[issuers]]\nissuer = '{ISSUER}'\njwks_file = 'jwks.json'\n"
            )
        });
        gate.audit_log = Some(folder.join("audit.jsonl"));
        gate
    }

    /// nginx with no authorization and no log. It keeps its upstream connections.
    pub(crate) fn nginx(
        folder: &Path,
        core: usize,
        backend: SocketAddr,
        large_buffers: bool,
    ) -> Self {
        let buffers = if large_buffers {
            "client_body_buffer_size 1m; http2_body_preread_size 1m; http2_chunk_size 256k; grpc_buffer_size 256k;"
        } else {
            ""
        };
        let program = which::which("nginx").unwrap_or_else(|_| "/usr/sbin/nginx".into());
        let args = ["-e", "stderr", "-p", folder.to_str().unwrap(), "-c"];
        Self::start(folder, core, &program, &args, |address| {
            format!(
                "daemon off; master_process off; pid nginx.pid; error_log stderr;
                events {{ worker_connections 1024; }}
                http {{
                    access_log off; keepalive_requests 1000000000;
                    client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
                    upstream backend {{ server {backend}; keepalive 128; keepalive_requests 1000000000; }}
                    server {{
                        listen {address} http2;
                        client_max_body_size 0; {buffers}
                        grpc_set_header authorization '';
                        location / {{ grpc_pass grpc://backend; }}
                    }}
                }}"
            )
        })
    }

    fn start(
        folder: &Path,
        core: usize,
        program: &Path,
        args: &[&str],
        config: impl FnOnce(SocketAddr) -> String,
    ) -> Self {
        let address = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap();
        let (path, log) = (folder.join("config"), folder.join("stderr"));
        fs::write(&path, config(address)).unwrap();
        let mut command = Command::new(which::which("taskset").unwrap());
        command
            .args(["-c", &core.to_string()])
            .arg(program)
            .args(args)
            .arg(path);
        command
            .env_clear()
            .env("HOME", folder)
            .env("GCE_METADATA_HOST", "127.0.0.1:1");
        let child = command
            .stderr(fs::File::create(&log).unwrap())
            .spawn()
            .unwrap();
        let proxy = Self {
            address,
            child: Some(child),
            audit_log: None,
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

    /// User and system time of all its threads.
    pub(crate) fn cpu_time(&self) -> Duration {
        let threads = self
            .child
            .iter()
            .flat_map(|child| fs::read_dir(format!("/proc/{}/task", child.id())).unwrap());
        let nanos = threads.map(|thread| {
            let stats = fs::read_to_string(thread.unwrap().path().join("schedstat")).unwrap();
            stats.split(' ').next().unwrap().parse::<u64>().unwrap()
        });
        Duration::from_nanos(nanos.sum())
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

    /// Stops it, and checks that the gate audited each of `calls`.
    pub(crate) fn finish(mut self, calls: usize) {
        let audit_log = self.audit_log.take();
        drop(self);
        if let Some(path) = audit_log {
            let rows = BufReader::new(fs::File::open(&path).unwrap()).lines();
            let accepted =
                rows.filter(|row| row.as_ref().unwrap().contains(r#""outcome":"accept""#));
            assert_eq!(accepted.count(), calls);
            fs::remove_file(path).unwrap();
        }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        if let Some(child) = &mut self.child {
            let _ = kill(Pid::from_raw(child.id().cast_signed()), Signal::SIGTERM);
            let _ = child.wait();
        }
    }
}
