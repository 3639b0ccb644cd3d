//! A run under way: its accounts, and the threads that take modules in turn.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::{self, IsTerminal};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::{Mutex, mpsc};
use std::time::Instant;

use clap::ValueEnum;
use hallpass_core::{Context, Error, Result};

use super::console::{Console, Layout};
use super::outcome::{Outcome, Verdict};
use super::schedule::Schedule;
use super::step::Step;
use super::{Action, recovery};
use crate::args::{Common, Mode};
use crate::repo::{Estate, Graph, Module};
use crate::terraform::{CHECK_DATA_DIR, Terraform};
use crate::token::Account;
use crate::vars;

/// What every module of a run shares.
pub(super) struct Session<'a> {
    pub(super) action: &'a Action,
    pub(super) terraform: Terraform,
    pub(super) terraform_args: &'a [String],
    pub(super) no_color: Option<&'static str>,
    pub(super) data_dir: PathBuf,
    /// By project. Empty when the environment's own credentials are used.
    pub(super) accounts: BTreeMap<&'a str, Account>,
    pub(super) init_lock: Mutex<()>,
}

fn mode(cx: &Context, args: &Common) -> Result<Mode> {
    match (args.mode, cx.var(vars::MODE)) {
        (Some(mode), _) => Ok(mode),
        (None, None) => Ok(Mode::Local),
        (None, Some(name)) => Mode::from_str(&name, true)
            .map_err(|_| Error::invalid(format!("{} is `{name}`", vars::MODE), "use local or ci")),
    }
}

impl<'a> Session<'a> {
    pub(super) fn open(
        cx: &Context,
        estate: &'a Estate,
        selected: &BTreeSet<usize>,
        action: &'a Action,
        args: &'a Common,
    ) -> Result<Self> {
        let flow = args.flow.as_deref().map(str::parse).transpose()?;
        let projects: BTreeSet<_> = match mode(cx, args)? {
            Mode::Local => selected
                .iter()
                .map(|&index| estate.modules[index].project.as_str())
                .collect(),
            Mode::Ci => BTreeSet::new(),
        };
        let configs = projects
            .into_iter()
            .map(|name| Ok((name, estate.projects[name].config(name)?)))
            .collect::<Result<Vec<_>>>()?;
        let terraform = Terraform::new(cx)?;
        let mut accounts = BTreeMap::new();
        for (name, config) in configs {
            let account = Account::open(
                cx,
                estate.projects[name].folder.clone(),
                config,
                flow,
                &terraform.redactor,
            )?;
            // A refusal is then one line up front, and not one for each module halfway through.
            account.variables()?;
            account.warn_if_exposed(name);
            accounts.insert(name, account);
        }
        let data_dir = match action {
            Action::Check => CHECK_DATA_DIR.into(),
            _ => cx
                .path(vars::DATA_DIR)
                .unwrap_or_else(|| ".terraform".into()),
        };
        let colour = io::stdout().is_terminal() && cx.var(vars::NO_COLOR).is_none();
        let no_color = (!colour).then_some("-no-color");
        Ok(Self {
            action,
            terraform,
            terraform_args: &args.terraform_args,
            no_color,
            data_dir,
            accounts,
            init_lock: Mutex::new(()),
        })
    }

    pub(super) fn run_all(
        &self,
        estate: &'a Estate,
        graph: &Graph,
        order: &[usize],
        args: &Common,
    ) -> Vec<(&'a str, Outcome)> {
        // A person can answer only one question at a time.
        let jobs = args
            .jobs
            .filter(|_| !self.action.asks())
            .map_or(1, usize::from)
            .min(order.len());
        let layout = match self.action.change(self.terraform_args) {
            _ if jobs <= 1 => Layout::Live,
            Some(_) => Layout::Prefixed,
            None => Layout::Grouped,
        };
        let console = Console::new(layout, order.len());
        let mut schedule = Schedule::new(graph, order);
        let mut outcomes = HashMap::new();
        std::thread::scope(|threads| {
            let (sender, ended) = mpsc::channel();
            let (mut running, mut stopped) = (0, false);
            loop {
                while running < jobs
                    && !stopped
                    && !self.terraform.interrupts.raised()
                    && let Some(index) = schedule.next()
                {
                    let (sender, console) = (sender.clone(), &console);
                    threads.spawn(move || {
                        sender.send((index, self.run_one(&estate.modules[index], console)))
                    });
                    running += 1;
                }
                let Some((index, outcome)) = (running > 0).then(|| ended.recv().ok()).flatten()
                else {
                    break;
                };
                running -= 1;
                schedule.finish(index, outcome.verdict.is_success());
                stopped |= args.fail_fast && !outcome.verdict.is_success();
                outcomes.insert(index, outcome);
            }
        });
        let row = |&index: &usize| {
            let outcome =
                outcomes
                    .remove(&index)
                    .unwrap_or_else(|| match schedule.blocker(index) {
                        Some(blocker) => Outcome::because(
                            Verdict::Skipped,
                            format!("it runs after {}", estate.modules[blocker].name),
                        ),
                        None => Outcome::new(Verdict::Skipped),
                    });
            (estate.modules[index].name.as_str(), outcome)
        };
        order.iter().map(row).collect()
    }

    fn run_one(&self, module: &Module, console: &Console) -> Outcome {
        let started = Instant::now();
        let pane = console.open(&module.name);
        // Even a fault of ours must leave the other modules to finish and be counted.
        let result = catch_unwind(AssertUnwindSafe(|| Step::new(self, module, &pane).run()));
        let result = result
            .unwrap_or_else(|_| Err(Error::invalid("tfo itself failed", "report this as a bug")));
        let outcome = result.unwrap_or_else(|error| {
            pane.say(&error);
            Outcome::because(Verdict::Failed, error)
        });
        if self.action.change(self.terraform_args).is_some()
            && let Some(unsaved) = recovery::unsaved_state(module)
        {
            pane.say(unsaved);
        }
        Outcome {
            time: Some(started.elapsed()),
            ..outcome
        }
    }
}
