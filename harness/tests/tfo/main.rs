//! `tfo` and `tfo-plan`, with real Terraform.
#![allow(clippy::panic, clippy::unwrap_used, clippy::print_stderr)]

mod apply;
mod changed;
mod cycles;
mod discovery;
mod errors;
mod evaluation;
mod example;
mod guards;
mod housekeeping;
mod identity;
mod layout;
mod manifest;
mod model;
mod no_google;
mod old_clients;
mod order;
mod ownership;
mod plans;
mod providers;
mod related;
mod report_secrets;
mod reports;
mod roots;
mod saved_plans;
mod secrets;
mod signals;
mod token;
mod versions;
mod warnings;
mod workspaces;

use hallpass_test_support as support;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::Command;

use hallpass_harness::{Endpoint, Harness, Identity, names};
use serde_json::{Value, json};

use crate::support::{Ran, Run, Sandbox, harness, tool, wrapped};

/// Every path that `tfo` handles here has a space and an accent.
const ROOT: &str = "my dépôt";
const BUCKET: &str = "state";
/// Names a program to run in place of `terraform`.
const OTHER_TERRAFORM: &str = "HALLPASS_TEST_TERRAFORM";

/// A developer with a repository.
struct Repo {
    h: Harness,
    sandbox: Sandbox,
    terraform: PathBuf,
    /// The folder that the tests' paths start at.
    base: String,
}

impl Repo {
    /// In the `infra/` layout, with one project, `p`.
    fn new() -> Option<Self> {
        let repo = Self {
            base: format!("{ROOT}/infra"),
            ..Self::bare()?
        };
        repo.configure(json!({}));
        Some(repo)
    }

    /// With a `tfo.toml` that has the account, and then `more`.
    fn with_manifest(more: &str) -> Option<Self> {
        let repo = Self::bare()?;
        repo.manifest(more);
        Some(repo)
    }

    /// With no config at all.
    fn bare() -> Option<Self> {
        let other = std::env::var(OTHER_TERRAFORM).ok();
        let terraform = tool(other.as_deref().unwrap_or("terraform"))?;
        let h = harness();
        let sandbox = Sandbox::new(&h, Identity::Developer);
        std::fs::create_dir(sandbox.path(ROOT)).unwrap();
        if other.is_some() {
            sandbox.script(
                "terraform",
                &format!("exec '{}' \"$@\"", terraform.display()),
            );
        }
        Some(Self {
            h,
            sandbox,
            terraform,
            base: ROOT.to_owned(),
        })
    }

    fn manifest(&self, more: &str) {
        self.write(
            "tfo.toml",
            format!("service_account = \"{}\"\n{more}\n", names::TERRAFORM),
        );
    }

    /// Writes `p`'s config, with `more` added.
    fn configure(&self, mut more: Value) {
        more["service_account"] = names::TERRAFORM.into();
        self.write("p/config.json", more.to_string());
    }

    fn write(&self, path: &str, contents: impl AsRef<[u8]>) {
        self.sandbox
            .write(format!("{}/{path}", self.base), contents);
    }

    fn read(&self, path: &str) -> String {
        self.sandbox.read(format!("{}/{path}", self.base))
    }

    fn path(&self, path: &str) -> PathBuf {
        self.sandbox.path(format!("{}/{path}", self.base))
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

    fn tfo_in(&self, folder: &str, args: &str) -> Ran {
        self.line(&format!("tfo {args}"))
            .current_dir(self.path(folder))
            .run()
    }

    /// Applies everything, which must succeed.
    #[track_caller]
    fn apply(&self) -> Ran {
        self.tfo("apply --auto-approve").success()
    }

    #[track_caller]
    fn edit(&self, path: &str, old: &str, new: &str) {
        let text = self.read(path);
        assert!(text.contains(old), "{text}");
        self.write(path, text.replace(old, new));
    }

    #[track_caller]
    fn git(&self, args: &str) {
        self.line(&format!(
            "git -c user.name=dev-a -c user.email=dev-a@example.com {args}"
        ))
        .run()
        .success();
    }

    /// Commits everything, in a new checkout if there is none.
    fn commit(&self) {
        for args in ["init -b main", "add -A", "commit --allow-empty -m change"] {
            self.git(args);
        }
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
    /// Commands that only report pass unseen.
    fn spy(&mut self, hook: &str) {
        let body = format!(
            "case $1 in version | state | show) ;; *)\necho \"$1 ${{PWD##*/}}\" >>\"$HOME/calls\"\n{hook}\nesac\nexec '{}' \"$@\"",
            self.terraform.display()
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

/// A resource with this `input`.
fn holding(input: &str) -> String {
    format!("resource \"terraform_data\" \"it\" {{\n  input = {input}\n}}\n")
}

fn output(name: &str, value: &str) -> String {
    format!("output \"{name}\" {{\n  value = {value}\n}}\n")
}

/// Reads `module`, and puts its output `id` into a resource.
fn uses(module: &str) -> String {
    reads(module)
        + &holding(&format!(
            "data.terraform_remote_state.{}.outputs.id",
            module.replace('/', "_")
        ))
}

/// A resource, and an output `id` that follows it.
fn gives(id: &str) -> String {
    holding(&format!("\"{id}\"")) + &output("id", "terraform_data.it.output")
}

/// A `terraform_remote_state` named `x`, with these arguments.
fn remote(arguments: &str) -> String {
    format!("data \"terraform_remote_state\" \"x\" {{\n{arguments}\n}}\n")
}

/// One whose prefix is this expression.
fn reads_prefix(prefix: &str) -> String {
    remote(&format!(
        "backend = \"gcs\"\nconfig = {{\n bucket = \"{BUCKET}\"\n prefix = {prefix}\n}}"
    ))
}

fn backend(kind: &str, settings: &str) -> String {
    format!("terraform {{\n  backend \"{kind}\" {{\n{settings}\n  }}\n}}\n")
}

/// Our own lines on stderr.
fn said(ran: &Ran) -> String {
    let lines: Vec<_> = ran
        .stderr
        .lines()
        .filter(|line| line.starts_with("tfo: "))
        .collect();
    lines.join("\n")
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

/// Runs `tfo`, and gives its exit status and each module's result, as in `exit: 0, net ok`.
fn results(repo: &Repo, args: &str) -> String {
    let ran = repo.tfo(args);
    let output = ran.stdout.clone() + &ran.stderr;
    let (_, table) = output
        .split_once("MODULE  ")
        .unwrap_or_else(|| panic!("{ran}"));
    let rows = table.lines().skip(1).take_while(|line| line.contains("  "));
    rows.fold(format!("exit: {}", ran.code.unwrap()), |text, row| {
        let cells = row.split("  ").filter(|cell| !cell.is_empty());
        let cells: Vec<_> = cells.take(2).map(str::trim).collect();
        format!("{text}, {}", cells.join(" "))
    })
}
