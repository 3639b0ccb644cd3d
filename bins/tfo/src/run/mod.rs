//! Runs one command across modules, in order and in parallel.

mod console;
mod outcome;
mod plans;
mod recovery;
mod schedule;
mod step;
mod summary;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::{self, IsTerminal};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::{Mutex, mpsc};
use std::time::Instant;

use clap::ValueEnum;
use console::{Console, Layout};
use hallpass_core::internal::cli;
use hallpass_core::{Context, Error, Result};
use outcome::{Outcome, Verdict, exit_status};
use schedule::Schedule;
use step::Step;
use summary::{Report, Summary};

use crate::args::{Common, Mode};
use crate::repo::{Estate, Graph, Module};
use crate::terraform::{CHECK_DATA_DIR, Stream, Terraform, options};
use crate::token::Account;
use crate::vars;

pub(crate) enum Action {
    Plan {
        detailed_exitcode: bool,
        out_dir: Option<PathBuf>,
    },
    Apply {
        auto_approve: bool,
        plan_dir: Option<PathBuf>,
    },
    Destroy {
        auto_approve: bool,
    },
    Init,
    Output,
    Run,
    Check,
}

impl Action {
    fn name(&self) -> &'static str {
        match self {
            Self::Plan { .. } => "plan",
            Self::Apply { .. } => "apply",
            Self::Destroy { .. } => "destroy",
            Self::Init => "init",
            Self::Output => "output",
            Self::Run => "run",
            Self::Check => "check",
        }
    }

    fn asks(&self) -> bool {
        matches!(
            self,
            Self::Apply {
                auto_approve: false,
                ..
            } | Self::Destroy {
                auto_approve: false
            }
        )
    }

    /// `apply` or `destroy`, also when it comes through `run`.
    fn change<'a>(&self, args: &'a [String]) -> Option<&'a str> {
        let verb = match self {
            Self::Run => args.first()?,
            other => other.name(),
        };
        let destroys = verb == "destroy" || verb == "apply" && options::destroys(args);
        if destroys {
            Some("destroy")
        } else {
            (verb == "apply").then_some("apply")
        }
    }
}

/// What every module of a run shares.
struct Session<'a> {
    action: &'a Action,
    terraform: Terraform,
    terraform_args: &'a [String],
    no_color: Option<&'static str>,
    data_dir: PathBuf,
    /// By project. Empty when the environment's own credentials are used.
    accounts: BTreeMap<&'a str, Account>,
    init_lock: Mutex<()>,
}

pub(crate) fn run(
    cx: &Context,
    estate: &Estate,
    mut selected: BTreeSet<usize>,
    action: &Action,
    args: &Common,
) -> Result<u8> {
    let report = args.report.as_deref().map(Report::new).transpose()?;
    if let Action::Apply {
        plan_dir: Some(folder),
        ..
    } = action
    {
        selected = plans::select(folder, estate, selected)?;
    }
    check_safety(estate, &selected, action, args)?;
    let reverse = match action {
        Action::Plan {
            out_dir: Some(folder),
            ..
        } => {
            plans::start(folder, estate, options::destroys(&args.terraform_args))?;
            false
        }
        Action::Apply {
            plan_dir: Some(folder),
            ..
        } => plans::are_for_destroy(folder),
        _ => action.change(&args.terraform_args) == Some("destroy"),
    };
    let (mut graph, order) = estate.order(&selected, reverse)?;
    if matches!(action, Action::Init | Action::Output | Action::Check) {
        // These read no other module's state, so one's failure needn't stop another.
        graph = graph.around(&BTreeSet::new());
    }
    let session = Session::open(cx, estate, &selected, action, args)?;

    let rows = session.run_all(estate, &graph, &order, args);
    let verdicts: Vec<_> = rows.iter().map(|(_, outcome)| outcome.verdict).collect();
    let exit_status = exit_status(
        &verdicts,
        matches!(
            action,
            Action::Plan {
                detailed_exitcode: true,
                ..
            }
        ),
    );
    let summary = Summary {
        command: action.name(),
        rows,
        exit_status,
    };
    if summary.rows.is_empty() {
        cli::say("tfo: no module has changed");
    } else {
        // There, stdout is data for another program.
        let is_data = matches!(action, Action::Output | Action::Run);
        console::write(
            if is_data { Stream::Err } else { Stream::Out },
            &summary.table(),
        );
    }
    report.map_or(Ok(()), |report| report.write(&summary))?;
    Ok(exit_status)
}

/// Refuses, before anything starts, a run that could lose state or get no answer.
fn check_safety(
    estate: &Estate,
    selected: &BTreeSet<usize>,
    action: &Action,
    args: &Common,
) -> Result<()> {
    let changes = action.change(&args.terraform_args).is_some();
    for unsaved in selected
        .iter()
        .filter_map(|&index| recovery::unsaved_state(&estate.modules[index]))
    {
        if changes {
            return Err(unsaved.during("nothing was changed"));
        }
        crate::warn(unsaved);
    }
    if estate.warn_of_gaps(selected) && changes && selected.len() > 1 {
        return Err(Error::invalid(
            "nothing was changed: with a file unread, the order of modules is unknown",
            "correct the file, or name one module at a time",
        ));
    }
    if action.asks() && !io::stdin().is_terminal() {
        return Err(Error::invalid(
            format!("`{}` asks first, and there is no terminal", action.name()),
            "pass --auto-approve",
        ));
    }
    if matches!(action, Action::Run) && args.terraform_args.is_empty() {
        return Err(Error::invalid(
            "`run` has nothing to run",
            "give a Terraform command, as in `tfo run -- state list`",
        ));
    }
    Ok(())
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
    fn open(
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

    fn run_all(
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
