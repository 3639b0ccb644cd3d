//! A real OpenID provider, a gate that takes its logins, and the people who log in.

use std::fs::File;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::manual::rules_under;
use crate::support::gate::{Gate, Key, WEB};
use crate::support::{
    Group, Ran, Run, Sandbox, closed_port, repository, skip, tool, tools_folder, wait_until,
};

/// `node SCRIPT NODE_MODULES`, for a script of this folder that uses `package`.
fn node(sandbox: &Sandbox, script: &str, package: &str) -> Option<Command> {
    let modules = tools_folder().join("node/node_modules");
    if !modules.join(package).exists() {
        return skip(package);
    }
    let folder = repository().join("harness/tests/issuers/login");
    let mut command = sandbox.command(tool("node")?);
    command.arg(folder.join(script)).arg(modules);
    Some(command)
}

/// `provider.mjs`, which says what the files in its `home` do.
pub(super) struct Provider {
    pub(super) issuer: String,
    _process: Group,
    pub(super) home: Sandbox,
}

impl Provider {
    pub(super) fn start() -> Option<Self> {
        tool("curl")?;
        let home = Sandbox::empty();
        let mut command = node(&home, "provider.mjs", "oidc-provider")?;
        let log = File::create(home.path("log")).unwrap();
        let mut process = Group::spawn(command.stdout(Stdio::null()).stderr(log));
        wait_until("the provider listens", || {
            let ended = process.child.try_wait().unwrap();
            assert!(ended.is_none(), "{}", home.read("log"));
            home.path("issuer").exists()
        });
        Some(Self {
            issuer: home.read("issuer"),
            _process: process,
            home,
        })
    }

    /// The grants that it has made or refused since this was last asked.
    pub(super) fn events(&self) -> Vec<String> {
        let events = self.home.read("events");
        self.home.write("events", "");
        events.lines().map(str::to_owned).collect()
    }

    /// The manual's entry for any provider, for this one.
    pub(super) fn rule(&self) -> String {
        rules_under("Any OpenID provider").replace("https://login.example.com", &self.issuer)
    }

    /// A cell with that entry and no cache.
    pub(super) fn cell(&self) -> Cell {
        Cell::start(&self.rule(), &format!("grpc://{}", closed_port()))
    }
}

pub(super) struct Cell {
    pub(super) gate: Gate,
    /// The key whose public half is in `jwks.json`.
    pub(super) key: Key,
    _home: Sandbox,
}

impl Cell {
    /// Starts a gate. `exchange` is the config text that follows the required keys of `[exchange]`.
    pub(super) fn start(exchange: &str, upstream: &str) -> Self {
        let (home, key) = (Sandbox::empty(), Key::new("first"));
        home.write("jwks.json", json!({"keys": [key.jwk()]}).to_string());
        reapi_gate::generate_signing_key(&home.path("key.pem")).unwrap();
        let config = format!(
            "listen = '127.0.0.1:0'\naudit_log = 'audit.jsonl'\n\
             [tenants.{WEB}]\nupstream = '{upstream}'\nadvertise_api_2_0 = true\n\
             [exchange]\nissuer = 'https://cache.example'\nsigning_key = 'key.pem'\n{exchange}"
        );
        Self {
            gate: Gate::start(&home, &config),
            key,
            _home: home,
        }
    }

    pub(super) fn url(&self) -> String {
        format!("http://{}", self.gate.address)
    }

    /// A machine whose variable names this cell, and whose browser is `name` with curl. Its program
    /// `confirm-code` follows a device login's link as the same person.
    pub(super) fn machine(&self, name: &str) -> Sandbox {
        let mut machine = Sandbox::empty();
        let steps = format!(
            r#"rm -f "$HOME/cookies"
            go() {{ curl -sL -b "$HOME/cookies" -c "$HOME/cookies" -o "$HOME/page" -w '%{{url_effective}}' "$@"; }}
            sign_in() {{ go -d prompt=consent "$(go -d 'prompt=login&password=any&login={name}' "$1")"; }}"#
        );
        let browser = format!("{steps}\nsign_in \"$(go \"$1\")\"");
        let confirm_code = format!(
            r#"{steps}
            go "$1"
            xsrf=$(sed -n 's/.*name="xsrf" value="\([^"]*\)".*/\1/p' "$HOME/page")
            sign_in "$(go -d "xsrf=$xsrf&confirm=yes&${{1#*\?}}" "${{1%%\?*}}")""#
        );
        let browser = machine.script("browser", &browser);
        machine.script("confirm-code", &confirm_code);
        machine
            .set("BROWSER", browser)
            .set("GF_REAPI_EXCHANGE_URL", self.url());
        machine
    }
}

/// A `bazel-credhelper login` that has shown its link.
pub(super) struct Waiting {
    pub(super) link: String,
    pub(super) process: Group,
    stderr: PathBuf,
}

impl Waiting {
    pub(super) fn start(mut login: Command, machine: &Sandbox) -> Self {
        let stderr = machine.path("login.log");
        login.stderr(File::create(&stderr).unwrap());
        let mut process = Group::spawn(login.stdin(Stdio::piped()));
        let mut link = None;
        wait_until("the login shows its link", || {
            let ended = process.child.try_wait().unwrap().is_some();
            let said = machine.read("login.log");
            let mut lines = said.split_inclusive('\n').skip(2);
            link = lines.find_map(|line| Some(line.strip_suffix('\n')?.to_owned()));
            assert!(link.is_some() || !ended, "{said}");
            link.is_some()
        });
        Self {
            link: link.unwrap(),
            process,
            stderr,
        }
    }

    /// Has `name` follow the link in Chromium, on another machine, and gives what they read there.
    /// `nobody` declines.
    pub(super) fn in_chromium(&self, name: &str) -> Option<String> {
        let elsewhere = Sandbox::empty();
        let mut person = node(&elsewhere, "person.mjs", "playwright-core")?;
        person.arg(tool("chromium")?).args([name, &self.link]);
        Some(person.run().line())
    }

    /// How it ended, with the link left out.
    pub(super) fn finish(mut self) -> Ran {
        Ran {
            code: self.process.wait().code(),
            stdout: String::new(),
            stderr: (std::fs::read_to_string(&self.stderr).unwrap()).replace(&self.link, "[LINK]"),
        }
    }
}
