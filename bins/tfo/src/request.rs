//! What was typed, and the environment, resolved once into what they mean.

use std::path::{Path, PathBuf};

use clap::ValueEnum;
use hallpass_core::google::Flow;
use hallpass_core::{Context, Error, Result};

use crate::args::{Command, Common, GraphFormat, Mode, Modules};
use crate::code::ValueSource;
use crate::repo::{Inventory, Invocation, Repository, Selected, Selection};
use crate::terraform::{self, CommandLine, Options};
use crate::vars;

/// In a folder of saved plans, it says that they destroy, and holds the format version. It isn't
/// hidden, since CI artifacts often leave hidden files out.
pub(crate) const DESTROY_MARK: &str = "tfo-destroy";

pub(crate) enum Request {
    Run(Box<Task>),
    List(Query, Form),
    Setup(Query),
    Format { check: bool },
    Clean(Query),
}

#[derive(Clone, Copy)]
pub(crate) enum Form {
    Lines,
    Json,
    Graph(GraphFormat),
}

/// Which modules, and how their code is read.
pub(crate) struct Query {
    pub(crate) invocation: Invocation,
    selection: Selection,
}

/// What is done in each module.
#[derive(Clone, Copy)]
pub(crate) enum Work {
    Plan,
    Drift,
    /// `apply` or `destroy`.
    Change,
    Init,
    /// `output --json`, which gathers every module's outputs into one object.
    OutputJson,
    /// `output` or `validate`, whose text is shown as it comes.
    Print,
    /// The command that was typed after `run --`.
    Run,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Order {
    Forward,
    Reverse,
    /// Modules start without waiting, and are judged in order.
    Overlapping,
    /// They read no other module's state, so one's failure needn't stop another.
    Free,
}

/// A command that runs Terraform across modules.
pub(crate) struct Task {
    pub(crate) name: &'static str,
    pub(crate) work: Work,
    pub(crate) query: Query,
    pub(crate) order: Order,
    /// Whether it is an `apply` or a `destroy`, however that was typed.
    pub(crate) changes_state: bool,
    /// Whether it is `check`, which uses no backend, workspace or credentials.
    pub(crate) is_check: bool,
    /// Whether its plans report changes made outside Terraform, and not changes to make.
    pub(crate) is_drift: bool,
    /// Whether stdout is data for another program, so that the closing table goes to stderr.
    pub(crate) prints_data: bool,
    /// Whether it ends by printing every module's outputs as one JSON object.
    pub(crate) prints_outputs: bool,
    /// Where `plan` saves its plans.
    pub(crate) out_dir: Option<PathBuf>,
    /// Where `apply` takes its plans from.
    pub(crate) plan_dir: Option<PathBuf>,
    /// Whether it destroys everything, or plans to.
    pub(crate) destroys: bool,
    pub(crate) asks: bool,
    /// Whether changes give exit status 2.
    pub(crate) detailed_exitcode: bool,
    pub(crate) command: CommandLine,
    /// The command's options, with those that Terraform takes from the environment.
    pub(crate) options: Options,
    /// The options that the environment has for `apply` or `destroy` alone, for the plan that a person is asked about.
    pub(crate) for_asking: Vec<String>,
    pub(crate) jobs: usize,
    pub(crate) fail_fast: bool,
    pub(crate) mode: Mode,
    pub(crate) flow: Option<Flow>,
    pub(crate) report: Option<PathBuf>,
    pub(crate) step_summary: Option<PathBuf>,
}

/// What a `tfo` command and its own flags say of a task.
struct Kind {
    name: &'static str,
    /// The Terraform command that it runs. It is empty for `run`, where that is typed.
    verb: &'static str,
    work: Work,
    asks: bool,
    detailed_exitcode: bool,
    out_dir: Option<PathBuf>,
    plan_dir: Option<PathBuf>,
}

impl Kind {
    fn new(name: &'static str, verb: &'static str, work: Work) -> Self {
        Self {
            name,
            verb,
            work,
            asks: false,
            detailed_exitcode: false,
            out_dir: None,
            plan_dir: None,
        }
    }
}

impl Request {
    pub(crate) fn resolve(cx: &Context, command: Command, here: &Path) -> Result<Self> {
        let query = |modules: &Modules| {
            let typed = Options::parse(&modules.terraform_args);
            Query::new(cx, modules, &inherited(cx, &["plan"])?, &typed, true)
        };
        let task = |kind, common| Task::new(cx, kind, common).map(|task| Self::Run(task.into()));
        match command {
            Command::Plan(plan) => {
                let kind = Kind {
                    out_dir: plan.out_dir.map(|folder| here.join(folder)),
                    detailed_exitcode: plan.detailed_exitcode,
                    ..Kind::new("plan", "plan", Work::Plan)
                };
                task(kind, plan.common)
            }
            Command::Drift(common) => {
                let kind = Kind {
                    detailed_exitcode: true,
                    ..Kind::new("drift", "plan", Work::Drift)
                };
                task(kind, common)
            }
            Command::Apply {
                common,
                auto_approve,
                plan_dir,
            } => {
                let kind = Kind {
                    asks: !auto_approve,
                    plan_dir: plan_dir.map(|folder| here.join(folder)),
                    ..Kind::new("apply", "apply", Work::Change)
                };
                task(kind, common)
            }
            Command::Destroy {
                common,
                auto_approve,
            } => {
                let kind = Kind {
                    asks: !auto_approve,
                    ..Kind::new("destroy", "destroy", Work::Change)
                };
                task(kind, common)
            }
            Command::Init(common) => task(Kind::new("init", "init", Work::Init), common),
            Command::Output { common, json } => {
                let work = if json { Work::OutputJson } else { Work::Print };
                task(Kind::new("output", "output", work), common)
            }
            Command::Run(common) => task(Kind::new("run", "", Work::Run), common),
            Command::Check { jobs } => task(
                Kind::new("check", "validate", Work::Print),
                Common {
                    jobs: Some(jobs),
                    mode: Some(Mode::Ci),
                    ..Common::default()
                },
            ),
            Command::List { modules, json } => Ok(Self::List(
                query(&modules)?,
                if json { Form::Json } else { Form::Lines },
            )),
            Command::Graph { modules, format } => {
                Ok(Self::List(query(&modules)?, Form::Graph(format)))
            }
            Command::Setup { service_account } => query(&Modules {
                service_account,
                ..Modules::default()
            })
            .map(Self::Setup),
            Command::Fmt { check } => Ok(Self::Format { check }),
            Command::Clean => query(&Modules::default()).map(Self::Clean),
        }
    }
}

/// What Terraform puts ahead of the typed arguments: each verb's variable, and then the general one.
fn inherited(cx: &Context, verbs: &[&str]) -> Result<Options> {
    let mut variables = verbs.iter().copied().map(Some).chain([None]);
    variables.try_fold(Options::default(), |options, verb| {
        Ok(options.and(&Options::of_variable(cx, verb)?))
    })
}

impl Query {
    /// `configures_backend` says whether a typed `-backend-config` is meant for `init`.
    fn new(
        cx: &Context,
        modules: &Modules,
        inherited_options: &Options,
        typed: &Options,
        configures_backend: bool,
    ) -> Result<Self> {
        let environment = cx.vars().filter_map(|(name, value)| {
            Some(ValueSource::Text(
                name.to_str()?.strip_prefix(vars::VARIABLE)?.to_owned(),
                value.to_str()?.to_owned(),
            ))
        });
        let account = |text: Option<String>, origin| {
            text.map(|text| text.parse().map_err(|error: Error| error.during(origin)))
                .transpose()
        };
        let invocation = Invocation {
            dialect: terraform::dialect(cx),
            environment: environment.collect(),
            variables: [inherited_options.variables(), typed.variables()],
            backend_config: [
                inherited(cx, &["init"])?.backend_config(),
                if configures_backend {
                    typed.backend_config()
                } else {
                    Vec::new()
                },
            ],
            workspace: cx.var(vars::WORKSPACE),
            data_dir: cx.path(vars::DATA_DIR),
            service_account: [
                account(modules.service_account.clone(), "--service-account")?,
                account(cx.var(vars::SERVICE_ACCOUNT), vars::SERVICE_ACCOUNT)?,
            ],
            finds_files: modules.changed.is_some(),
        };
        Ok(Self {
            invocation,
            selection: Selection {
                words: modules.paths.clone(),
                is_exact: modules.only,
                dependents: modules.dependents,
                dependencies: modules.dependencies,
                refuses_guesses: false,
                changed: modules.changed.clone(),
            },
        })
    }

    pub(crate) fn answer(&self, repo: &Repository) -> Result<(Inventory, Selected)> {
        let inventory = repo.load_inventory(&self.invocation)?;
        let selected = repo.select(&inventory, &self.selection, self.invocation.dialect)?;
        Ok((inventory, selected))
    }
}

impl Task {
    fn new(cx: &Context, kind: Kind, common: Common) -> Result<Self> {
        let Kind {
            name, work, asks, ..
        } = kind;
        let words = &common.modules.terraform_args;
        let command = match work {
            Work::Run if words.is_empty() => {
                return Err(Error::invalid(
                    "`run` has nothing to run",
                    "give a Terraform command, as in `tfo run -- state list`",
                ));
            }
            Work::Run => CommandLine::parse(words),
            _ => CommandLine::new(kind.verb, words),
        };
        let verb = command.verb.as_str();
        let plans_first = asks && kind.plan_dir.is_none();
        let typed = Options::parse(&command.args);
        let for_asking = Options::of_variable(cx, Some(verb))?;
        let inherited = if plans_first {
            inherited(cx, &["plan"])?.and(&for_asking)
        } else {
            inherited(cx, &[verb])?
        };
        let mut query = Query::new(cx, &common.modules, &inherited, &typed, verb == "init")?;
        let options = inherited.and(&typed);

        let changes_state = matches!(verb, "apply" | "destroy");
        let destroys = match &kind.plan_dir {
            Some(folder) => folder.join(DESTROY_MARK).exists(),
            None => {
                verb == "destroy" || matches!(verb, "apply" | "plan") && options.is_on("destroy")
            }
        };
        query.selection.refuses_guesses = changes_state && destroys;
        let order = match work {
            Work::Plan => Order::Overlapping,
            Work::Drift | Work::Init | Work::OutputJson | Work::Print => Order::Free,
            _ if changes_state && destroys => Order::Reverse,
            _ => Order::Forward,
        };
        let is_reviewed = matches!(work, Work::Plan | Work::Drift | Work::Change);
        Ok(Self {
            name,
            work,
            query,
            order,
            changes_state,
            is_check: name == "check",
            is_drift: matches!(work, Work::Drift),
            prints_data: matches!(name, "output" | "run"),
            prints_outputs: matches!(work, Work::OutputJson),
            out_dir: kind.out_dir,
            plan_dir: kind.plan_dir,
            destroys,
            asks,
            detailed_exitcode: kind.detailed_exitcode,
            options,
            for_asking: for_asking.for_plan(),
            // A person can answer only one question at a time.
            jobs: common.jobs.filter(|_| !asks).map_or(1, usize::from),
            fail_fast: common.fail_fast,
            mode: mode(cx, common.mode)?,
            flow: common.flow.as_deref().map(str::parse).transpose()?,
            report: common.report,
            step_summary: cx.path(vars::STEP_SUMMARY).filter(|_| is_reviewed),
            command,
        })
    }

    /// Whether a module's plan is affected by the plans of those that it reads.
    pub(crate) fn follows_outputs(&self) -> bool {
        self.order == Order::Overlapping && !self.destroys
    }
}

fn mode(cx: &Context, typed: Option<Mode>) -> Result<Mode> {
    match (typed, cx.var(vars::MODE)) {
        (Some(mode), _) => Ok(mode),
        (None, None) => Ok(Mode::Local),
        (None, Some(name)) => Mode::from_str(&name, true)
            .map_err(|_| Error::invalid(format!("{} is `{name}`", vars::MODE), "use local or ci")),
    }
}
