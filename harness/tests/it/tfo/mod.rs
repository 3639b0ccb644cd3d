//! `tfo` and `tfo-plan`, with real Terraform.

mod apply;
mod discovery;
mod errors;
mod housekeeping;
mod identity;
mod order;
mod secrets;
mod signals;
mod token;

use std::collections::BTreeSet;
use std::process::Command;

use hallpass_harness::{Endpoint, Harness, Identity, names};
use serde_json::{Value, json};

use crate::support::{Ran, Run, Sandbox, harness, tool, wrapped};

/// Every path that `tfo` handles here has a space and an accent.
const ROOT: &str = "my dépôt";
const BUCKET: &str = "state";

/// A developer with a repository that has one project, `p`.
struct Repo {
    h: Harness,
    sandbox: Sandbox,
}

impl Repo {
    fn new() -> Option<Self> {
        tool("terraform")?;
        let h = harness();
        let repo = Self {
            sandbox: Sandbox::new(&h, Identity::Developer),
            h,
        };
        repo.configure(json!({}));
        Some(repo)
    }

    /// Writes `p`'s config, with `more` added.
    fn configure(&self, mut more: Value) {
        more["service_account"] = names::TERRAFORM.into();
        self.write("p/config.json", more.to_string());
    }

    /// Writes a file below `infra/`.
    fn write(&self, path: &str, contents: impl AsRef<[u8]>) {
        self.sandbox.write(format!("{ROOT}/infra/{path}"), contents);
    }

    fn read(&self, path: &str) -> String {
        self.sandbox.read(format!("{ROOT}/infra/{path}"))
    }

    fn path(&self, path: &str) -> std::path::PathBuf {
        self.sandbox.path(format!("{ROOT}/infra/{path}"))
    }

    /// A module on the gcs backend, whose prefix is its name.
    fn module(&self, name: &str, code: &str) {
        let backend = format!(
            "terraform {{\n  backend \"gcs\" {{\n    bucket = \"{BUCKET}\"\n    prefix = \"{name}\"\n  }}\n}}\n"
        );
        self.write(&format!("{name}/main.tf"), format!("{backend}{code}\n"));
    }

    fn line(&self, line: &str) -> Command {
        let mut command = self.sandbox.line(line);
        command.current_dir(self.sandbox.path(ROOT));
        command
    }

    fn tfo(&self, args: &str) -> Ran {
        self.line(&format!("tfo {args}")).run()
    }

    /// Runs `tfo` on a terminal, where `typed` is typed.
    fn on_terminal(&self, args: &str, typed: &str) -> Option<Ran> {
        tool("script")?;
        Some(
            wrapped(
                &["script", "-qec", &format!("tfo {args}")],
                &self.line("/dev/null"),
            )
            .run_with(typed),
        )
    }

    /// Puts a wrapper in front of Terraform, which logs each command to `calls` and runs `hook`.
    fn spy(&mut self, hook: &str) {
        let real = which::which("terraform").unwrap();
        let body = format!(
            "echo \"$1 ${{PWD##*/}}\" >>\"$HOME/calls\"\n{hook}\nexec '{}' \"$@\"",
            real.display()
        );
        let spy = self.sandbox.script("spy", &body);
        self.sandbox.set("TFO_TERRAFORM", spy).write("calls", "");
    }

    /// What the spy has logged since the last call.
    fn calls(&self) -> Vec<String> {
        let calls = self.sandbox.read("calls");
        self.sandbox.write("calls", "");
        calls.lines().map(str::to_owned).collect()
    }

    fn mints(&self) -> usize {
        self.h.calls_to(Endpoint::Iam).len()
    }

    /// Who has called Cloud Storage. A call without a valid token shows as `nobody`.
    fn bucket_callers(&self) -> BTreeSet<String> {
        let calls = self.h.calls_to(Endpoint::Storage).into_iter();
        calls
            .map(|call| call.caller.unwrap_or_else(|| "nobody".to_owned()))
            .collect()
    }

    /// The names of the resources in a module's state.
    fn resources(&self, module: &str) -> Vec<String> {
        let state = self
            .h
            .object(BUCKET, &format!("{module}/default.tfstate"))
            .unwrap_or_else(|| b"{}".into());
        let state: Value = serde_json::from_slice(&state).unwrap();
        let resources = state["resources"]
            .as_array()
            .into_iter()
            .flatten()
            .filter(|r| r["mode"] == "managed");
        resources
            .map(|resource| resource["name"].as_str().unwrap().to_owned())
            .collect()
    }

    fn is_locked(&self) -> bool {
        self.h
            .objects(BUCKET)
            .iter()
            .any(|name| name.ends_with(".tflock"))
    }
}

const RESOURCE: &str = "resource \"terraform_data\" \"it\" {}\n";

fn reads(module: &str) -> String {
    let name = module.replace('/', "_");
    format!(
        "data \"terraform_remote_state\" \"{name}\" {{\n  backend = \"gcs\"\n  config = {{ bucket = \"{BUCKET}\", prefix = \"{module}\" }}\n}}\n"
    )
}

/// A resource whose creation runs a shell command.
fn running(name: &str, after: &str, command: &str) -> String {
    format!(
        "resource \"terraform_data\" \"{name}\" {{\n  depends_on = [{after}]\n  provisioner \"local-exec\" {{\n    command = {}\n  }}\n}}\n",
        json!(command)
    )
}

/// The exit status and the closing table.
fn summary(ran: &Ran) -> String {
    let table = ran
        .stdout
        .find("MODULE  ")
        .unwrap_or_else(|| panic!("{ran}"));
    format!("exit: {}\n{}", ran.code.unwrap(), &ran.stdout[table..])
}
