//! What was typed, and the environment, resolved once into what they mean.

use std::path::{Path, PathBuf};

use clap::ValueEnum;
use hallpass_core::google::Flow;
use hallpass_core::{Context, Error, Result};

use crate::args::{Command, Common, GraphFormat, Mode, Modules};
use crate::code::ValueSource;
use crate::repo::{Inventory, Invocation, Repository, Selected, Selection};
use crate::terraform::{self, Options};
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
pub(crate) enum Work {
    Plan {
        out_dir: Option<PathBuf>,
    },
    Drift,
    /// `apply` or `destroy`, as the task is named.
    Change,
    ApplySaved {
        folder: PathBuf,
    },
    Init,
    Output {
        as_json: bool,
    },
    Run,
    Check,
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
    pub(crate) changes_state: bool,
    /// Whether it destroys everything, or plans to.
    pub(crate) destroys: bool,
    pub(crate) asks: bool,
    /// Whether changes give exit status 2.
    pub(crate) detailed_exitcode: bool,
    /// The words after `--`.
    pub(crate) args: Vec<String>,
    /// For `run`, which of them is Terraform's command.
    pub(crate) verb_at: Option<usize>,
    /// Those, with what Terraform takes from the environment.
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

impl Request {
    pub(crate) fn resolve(cx: &Context, command: Command, here: &Path) -> Result<Self> {
        let query = |modules: &Modules| {
            let typed = Options::parse(&modules.terraform_args);
            Query::new(cx, modules, &inherited(cx, &["plan"])?, &typed, true)
        };
        let task = |name, work, common, asks, detailed| {
            Task::new(cx, name, work, common, asks, detailed).map(|task| Self::Run(task.into()))
        };
        match command {
            Command::Plan(plan) => task(
                "plan",
                Work::Plan {
                    out_dir: plan.out_dir.map(|folder| here.join(folder)),
                },
                plan.common,
                false,
                plan.detailed_exitcode,
            ),
            Command::Drift(common) => task("drift", Work::Drift, common, false, true),
            Command::Apply {
                common,
                auto_approve,
                plan_dir,
            } => {
                let work = plan_dir.map_or(Work::Change, |folder| Work::ApplySaved {
                    folder: here.join(folder),
                });
                task("apply", work, common, !auto_approve, false)
            }
            Command::Destroy {
                common,
                auto_approve,
            } => task("destroy", Work::Change, common, !auto_approve, false),
            Command::Init(common) => task("init", Work::Init, common, false, false),
            Command::Output { common, json } => task(
                "output",
                Work::Output { as_json: json },
                common,
                false,
                false,
            ),
            Command::Run(common) => task("run", Work::Run, common, false, false),
            Command::Check { jobs } => task(
                "check",
                Work::Check,
                Common {
                    jobs: Some(jobs),
                    mode: Some(Mode::Ci),
                    ..Common::default()
                },
                false,
                false,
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
    fn new(
        cx: &Context,
        name: &'static str,
        work: Work,
        common: Common,
        asks: bool,
        detailed_exitcode: bool,
    ) -> Result<Self> {
        let args = common.modules.terraform_args.clone();
        // Before the verb come only Terraform's global options, such as `-chdir`.
        let verb_at = args
            .iter()
            .position(|word| !word.starts_with('-'))
            .filter(|_| matches!(work, Work::Run));
        let (verb, typed) = match (&work, verb_at) {
            (_, Some(at)) => (args[at].as_str(), &args[at + 1..]),
            (Work::Run, None) if args.is_empty() => {
                return Err(Error::invalid(
                    "`run` has nothing to run",
                    "give a Terraform command, as in `tfo run -- state list`",
                ));
            }
            (Work::Drift, _) => ("plan", &args[..]),
            (Work::Check, _) => ("validate", &args[..]),
            _ => (name, &args[..]),
        };
        let plans_first = asks && matches!(work, Work::Change);
        let typed = Options::parse(typed);
        let for_asking = Options::of_variable(cx, Some(verb))?;
        let inherited = if plans_first {
            inherited(cx, &["plan"])?.and(&for_asking)
        } else {
            inherited(cx, &[verb])?
        };
        let query = Query::new(cx, &common.modules, &inherited, &typed, verb == "init")?;
        let options = inherited.and(&typed);

        let changes_state = matches!(verb, "apply" | "destroy");
        let destroys = match &work {
            Work::ApplySaved { folder } => folder.join(DESTROY_MARK).exists(),
            _ => verb == "destroy" || matches!(verb, "apply" | "plan") && options.is_on("destroy"),
        };
        let order = match work {
            Work::Plan { .. } => Order::Overlapping,
            Work::Drift | Work::Init | Work::Output { .. } | Work::Check => Order::Free,
            _ if changes_state && destroys => Order::Reverse,
            _ => Order::Forward,
        };
        let is_reviewed = matches!(
            work,
            Work::Plan { .. } | Work::Drift | Work::Change | Work::ApplySaved { .. }
        );
        Ok(Self {
            name,
            work,
            query,
            order,
            changes_state,
            destroys,
            asks,
            detailed_exitcode,
            options,
            for_asking: for_asking.for_plan(),
            // A person can answer only one question at a time.
            jobs: common.jobs.filter(|_| !asks).map_or(1, usize::from),
            fail_fast: common.fail_fast,
            mode: mode(cx, common.mode)?,
            flow: common.flow.as_deref().map(str::parse).transpose()?,
            report: common.report,
            step_summary: cx.path(vars::STEP_SUMMARY).filter(|_| is_reviewed),
            args,
            verb_at,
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
