//! `reapi-gate serve` as a child process: its address, its stderr and its audit rows.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;
use tokio::net::TcpStream;

use super::Client;
use crate::{Group, Sandbox, wait_until};

pub struct Gate {
    pub address: SocketAddr,
    pub process: Group,
    stderr: PathBuf,
    audit: Option<BufReader<File>>,
    pub audit_path: PathBuf,
}

impl Gate {
    /// Writes `config` as `gate.toml`, and serves it.
    pub fn start(sandbox: &Sandbox, config: &str) -> Self {
        sandbox.write("gate.toml", config);
        Self::spawn(sandbox, sandbox.line("reapi-gate serve --config gate.toml"))
    }

    pub fn spawn(sandbox: &Sandbox, mut command: Command) -> Self {
        let (file, stderr) = tempfile::NamedTempFile::new_in(sandbox.path("tmp"))
            .unwrap()
            .keep()
            .unwrap();
        let mut process = Group::spawn(command.stderr(file));
        let mut address = None;
        wait_until("the gate listens", || {
            let ended = process.child.try_wait().unwrap().is_some();
            let said = fs::read_to_string(&stderr).unwrap();
            assert!(!ended, "{said}");
            address = said
                .split_once("listening on ")
                .and_then(|(_, rest)| rest.split_once('\n')?.0.parse().ok());
            address.is_some()
        });
        Self {
            address: address.unwrap(),
            process,
            stderr,
            audit: None,
            audit_path: sandbox.path("audit.jsonl"),
        }
    }

    /// A new connection, with no token.
    pub async fn client(&self) -> Client {
        let stream = TcpStream::connect(self.address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Client::over(stream).await
    }

    /// A new connection from `peer`, an address of the loopback network.
    pub async fn client_from(&self, peer: [u8; 4]) -> Option<Client> {
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind((peer, 0).into()).ok()?;
        let stream = socket.connect(self.address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Some(Client::over(stream).await)
    }

    pub fn admin_address(&self) -> SocketAddr {
        let said = self.stderr();
        let (_, rest) = said.split_once("admin port on ").unwrap();
        rest.lines().next().unwrap().parse().unwrap()
    }

    /// The value of `series`, which is a name without `reapi_gate_` and with its labels.
    pub async fn metric(&self, series: &str) -> u64 {
        let (page, start) = (
            self.get("/metrics").await.1,
            format!("reapi_gate_{series} "),
        );
        let value = page.lines().find_map(|line| line.strip_prefix(&start));
        value
            .unwrap_or_else(|| panic!("{series} is not in {page}"))
            .parse()
            .unwrap()
    }

    pub fn request(&self, method: &str, path: &str) -> reqwest::RequestBuilder {
        Self::request_at(self.address, method, path)
    }

    pub fn request_at(address: SocketAddr, method: &str, path: &str) -> reqwest::RequestBuilder {
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .build()
            .unwrap();
        client.request(method.parse().unwrap(), format!("http://{address}{path}"))
    }

    pub async fn get(&self, path: &str) -> (u16, String) {
        let response = self.request("GET", path).send().await.unwrap();
        (response.status().as_u16(), response.text().await.unwrap())
    }

    /// The status and body of an exchange of `token`, with `more` fields in the form.
    pub async fn exchange(&self, token: &str, more: &[(&str, &str)]) -> (u16, Value) {
        let form = [
            (
                "grant_type",
                "urn:ietf:params:oauth:grant-type:token-exchange",
            ),
            ("subject_token_type", "urn:ietf:params:oauth:token-type:jwt"),
            ("subject_token", token),
        ];
        let response = self
            .request("POST", "/v1/token/exchange")
            .form(&[&form, more].concat())
            .send()
            .await
            .unwrap();
        assert_eq!(response.headers()["cache-control"], "no-store");
        (response.status().as_u16(), response.json().await.unwrap())
    }

    pub fn stderr(&self) -> String {
        fs::read_to_string(&self.stderr).unwrap()
    }

    pub fn wait_to_say(&self, words: &str) {
        wait_until(&format!("the gate says `{words}`"), || {
            self.stderr().contains(words)
        });
    }

    /// Sends SIGHUP, and says whether the gate took the new config.
    pub fn reload(&self) -> bool {
        let counts = || {
            ["reloaded ", "keeping the old config"]
                .map(|words| self.stderr().matches(words).count())
        };
        let before = counts();
        self.process.signal(Signal::SIGHUP);
        wait_until("the gate reloads", || counts() != before);
        counts()[0] > before[0]
    }

    /// The next audit row, without `ts`, `version` and `peer`, which are checked here.
    pub fn row(&mut self) -> Value {
        let audit = self
            .audit
            .get_or_insert_with(|| BufReader::new(File::open(&self.audit_path).unwrap()));
        let mut line = String::new();
        wait_until("an audit row is written", || {
            audit.read_line(&mut line).unwrap();
            line.ends_with('\n')
        });
        let mut row: serde_json::Map<_, _> = serde_json::from_str(&line).unwrap();
        row.remove("ts")
            .unwrap()
            .as_str()
            .unwrap()
            .parse::<jiff::Timestamp>()
            .unwrap();
        assert_eq!(
            (row.remove("version"), row.remove("peer")),
            (Some(1.into()), Some("127.0.0.1".into()))
        );
        row.into()
    }

    /// The next row's outcome and reason, such as `reject expired`.
    pub fn verdict(&mut self) -> String {
        let row = self.row();
        let words: Vec<_> = ["outcome", "reject_reason"]
            .iter()
            .filter_map(|key| row[key].as_str())
            .collect();
        words.join(" ")
    }

    /// Stops it cleanly, and returns how many rows haven't been read. It also checks that no token
    /// appears in the gate's output.
    pub fn stop(mut self) -> usize {
        self.process.signal(Signal::SIGTERM);
        assert!(self.process.wait().success(), "{}", self.stderr());
        let (said, rows) = (self.stderr(), fs::read_to_string(&self.audit_path).unwrap());
        assert!(
            !said.contains("panicked") && !said.contains("eyJ"),
            "{said}"
        );
        // A JWT starts with `eyJ`. A random `jti` can contain that too, but unlike a JWT it has no
        // dot.
        let is_id = |before: &str| {
            before
                .rsplit_once(r#""jti":""#)
                .is_some_and(|(_, id)| !id.contains(['"', '.']))
        };
        let mut starts = rows.match_indices("eyJ");
        assert!(starts.all(|(at, _)| is_id(&rows[..at])), "{rows}");
        self.audit
            .map_or(rows.lines().count(), |unread| unread.lines().count())
    }

    /// A field of `/proc/PID/status`, in kB. Only Linux has it.
    pub fn memory(&self, field: &str) -> Option<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.pid())).ok()?;
        let line = status.lines().find_map(|line| line.strip_prefix(field))?;
        line.trim_matches(|c: char| !c.is_ascii_digit())
            .parse()
            .ok()
    }
}
