//! A property test: secrets that pass through random chains of states reach neither report.
//!
//! `HALLPASS_SECRETS_SEEDS=N` tries more repositories than the usual few.

// A longer run reports its counts as it ends.
#![allow(clippy::print_stdout)]

use fastrand::Rng;

use super::{Repo, backend, reads};

/// The ways in which a module passes a value on. `V` stands for the value.
const WRAPPERS: [&str; 5] = [
    "V",
    "{ inner = V, size = 1 }",
    "[V]",
    "\"pre-${jsonencode(V)}\"",
    "jsonencode({ nested = V })",
];

#[derive(Clone)]
struct Module {
    is_local: bool,
    /// Whether `tfo.toml` excludes it, so that no module owns its state.
    is_outside: bool,
    /// Its output `own`: a secret, or a constant that is none.
    own: String,
    /// The earlier module that it reads, the output that it takes, and its wrapper.
    source: Option<(usize, &'static str, &'static str)>,
    /// A number in its resource, which forces a diff when it changes.
    revision: u32,
}

struct Chain {
    repo: Repo,
    rng: Rng,
    modules: Vec<Module>,
    history: Vec<String>,
}

impl Chain {
    fn own_value(&mut self) -> String {
        let kind = if self.rng.bool() { "hidden" } else { "public" };
        format!("{kind}{:08}", self.rng.u32(..100_000_000))
    }

    fn source(&mut self, index: usize) -> Option<(usize, &'static str, &'static str)> {
        // Mostly the module just before, so that chains are long.
        let from = index.checked_sub(self.rng.usize(..4) / 3 + 1)?;
        let output = ["own", "passed", "passed"][self.rng.usize(..3)];
        Some((from, output, WRAPPERS[self.rng.usize(..WRAPPERS.len())]))
    }

    fn write(&self, with_outsiders: bool) {
        let mut excluded = Vec::new();
        for (index, module) in self.modules.iter().enumerate() {
            let (own, is_secret) = (&module.own, module.own.starts_with("hidden"));
            let mut code =
                format!("output \"own\" {{\n  value = \"{own}\"\n  sensitive = {is_secret}\n}}\n");
            let passed = module.source.map_or("\"none\"".to_owned(), |(from, output, wrapper)| {
                code += &match self.modules[from].is_local {
                    true => format!(
                        "data \"terraform_remote_state\" \"m{from}\" {{\n  backend = \"local\"\n  config = {{ path = \"../m{from}/terraform.tfstate\" }}\n}}\n"
                    ),
                    false => reads(&format!("m{from}")),
                };
                wrapper.replace('V', &format!("data.terraform_remote_state.m{from}.outputs.{output}"))
            });
            code += &format!(
                "locals {{\n  passed = {passed}\n}}\noutput \"passed\" {{\n  value = local.passed\n}}\n"
            );
            code += &format!(
                "resource \"terraform_data\" \"it\" {{\n  for_each = toset([\"{}-${{jsonencode(local.passed)}}\"])\n  input = local.passed\n}}\n",
                module.revision
            );
            code += "check \"it\" {\n  assert {\n    condition = local.passed == null\n    error_message = \"It is ${jsonencode(local.passed)}.\"\n  }\n}\n";
            let name = format!("m{index}");
            match module.is_local {
                true => (self.repo).write(&format!("{name}/main.tf"), backend("local", "") + &code),
                false => self.repo.module(&name, &code),
            }
            excluded.extend((module.is_outside && !with_outsiders).then_some(name));
        }
        self.repo.manifest(&format!("exclude = {excluded:?}"));
    }

    /// Rotates or reclassifies a module's own value, or changes what it passes on.
    fn edit(&mut self) {
        let index = self.rng.usize(..self.modules.len());
        match self.rng.u32(..4) {
            0 | 1 => self.modules[index].own = self.own_value(),
            2 => self.modules[index].source = self.source(index),
            _ => self.modules[index].source = None,
        }
        self.write(true);
        let applies = self.rng.bool();
        if applies {
            self.repo
                .tfo(&format!("apply --auto-approve m{index}"))
                .success();
        }
        self.history
            .push(format!("edit m{index}, applied: {applies}"));
    }

    /// Runs a command on some modules, and returns its log and its two reports.
    fn report(&mut self) -> (String, String) {
        self.modules
            .iter_mut()
            .for_each(|module| module.revision += 1);
        self.write(false);
        let inside = (0..self.modules.len()).filter(|&index| !self.modules[index].is_outside);
        let mut names: Vec<_> = inside.map(|index| format!("m{index}")).collect();
        if self.rng.bool() {
            names.drain(..self.rng.usize(..names.len()));
        }
        let verb = ["plan", "plan", "plan", "apply --auto-approve"][self.rng.usize(..4)];
        let args = format!("{verb} --report r.json {}", names.join(" "));
        self.repo.write("r.md", "");
        let ran = self.repo.tfo(&args).success();
        self.history.push(args);
        (
            ran.stdout,
            self.repo.read("r.md") + &self.repo.read("r.json"),
        )
    }
}

#[test]
fn no_secret_reaches_a_report_through_any_chain_of_states() {
    let seeds = std::env::var("HALLPASS_SECRETS_SEEDS").map_or(3, |text| text.parse().unwrap());
    let (mut logs_with_secrets, mut reports_with_public_values) = (0, 0);
    for seed in 1..=seeds {
        let Some(mut repo) = Repo::bare() else { return };
        let summary = repo.path("r.md");
        repo.sandbox.set("GITHUB_STEP_SUMMARY", summary);
        let mut chain = Chain {
            repo,
            rng: Rng::with_seed(seed),
            modules: Vec::new(),
            history: Vec::new(),
        };
        let length = chain.rng.usize(3..=4);
        for index in 0..length {
            let module = Module {
                is_local: chain.rng.u32(..4) == 0,
                is_outside: index + 1 < length && chain.rng.u32(..4) == 0,
                own: chain.own_value(),
                source: chain.source(index),
                revision: 0,
            };
            chain.modules.push(module);
        }
        chain.write(true);
        chain.repo.apply();
        for _ in 0..3 {
            let (log, reports) = chain.report();
            assert!(
                !reports.contains("hidden"),
                "seed {seed}: {:#?}\n{reports}",
                chain.history
            );
            logs_with_secrets += usize::from(log.contains("hidden"));
            reports_with_public_values += usize::from(reports.contains("public"));
            chain.edit();
        }
    }
    println!(
        "{logs_with_secrets} logs showed a secret, and {reports_with_public_values} reports a public value"
    );
    // Terraform did show the secrets, and the reports don't simply mask everything.
    assert!(logs_with_secrets > 0 && reports_with_public_values > 0);
}
