//! Turns the command line and the environment into a request, so that nothing later parses either.

use std::path::{Path, PathBuf};

use clap::ValueEnum;
use hallpass_core::google::Flow;
use hallpass_core::{Context, Error, Result};

use crate::args::{Command, Common, GraphFormat, Mode, Modules};
use crate::code::ValueSource;
use crate::decision::Approval;
use crate::repo::{Inventory, Invocation, Repository, Selected, Selection};
use crate::terraform::{self, CommandLine, Effect, Options, ReadOnly};
use crate::vars;

/// The name of the marker file which says that a folder of saved plans holds destroy plans. The
/// file contains the format version. It isn't hidden, since CI artifacts often leave hidden files
/// out.
pub(crate) const DESTROY_MARK: &str = "tfo-destroy";

pub(crate) enum Request {
    Run(Box<Task>),
    List(Query, Form),
    Setup(Query),
    Format { check: bool },
    Clean { query: Query, providers: bool },
}

/// How `list` and `graph` print the modules.
#[derive(Clone, Copy)]
pub(crate) enum Form {
    Lines,
    Json,
    Graph(GraphFormat),
}

/// Which modules to select, and the inputs for evaluating their code.
pub(crate) struct Query {
    pub(crate) invocation: Invocation,
    selection: Selection,
}

/// What is done in each module.
pub(crate) enum Work {
    Plan,
    Drift,
    /// `output --json`, which gathers every module's outputs into one object.
    OutputJson,
    /// Any other command that changes no state.
    Read(ReadOnly),
    /// `apply` or `destroy`.
    Apply,
    Init,
    /// Any other command that changes a state, such as `import` or `state rm`.
    Edit {
        can_remove: bool,
    },
}

/// When a module may start.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Order {
    /// After the modules that it depends on.
    Forward,
    /// After the modules that depend on it, for a destroy.
    Reverse,
    /// At any time. But its result is finalized only after the results of the modules that it
    /// depends on, since they can change it.
    Overlapping,
    /// At any time, whatever becomes of the other modules.
    Free,
}

/// A command that runs Terraform across modules.
pub(crate) struct Task {
    /// The `tfo` command, such as `drift`.
    pub(crate) name: &'static str,
    pub(crate) work: Work,
    pub(crate) query: Query,
    pub(crate) order: Order,
    /// Whether it is an `apply` or a `destroy`, including one that is given to `tfo run`.
    pub(crate) changes_state: bool,
    /// Whether its command can change no state.
    pub(crate) is_read_only: bool,
    /// Whether it is `run`, which adds no options of its own to the typed command.
    pub(crate) is_verbatim: bool,
    /// Whether it is `check`, which uses no backend, workspace or credentials.
    pub(crate) is_check: bool,
    /// Whether its plans report changes made outside Terraform, and not changes to make.
    pub(crate) is_drift: bool,
    /// Whether stdout is data for another program, so that the final summary table goes to stderr.
    pub(crate) prints_data: bool,
    /// Whether it ends by printing every module's outputs as one JSON object.
    pub(crate) prints_outputs: bool,
    /// Where `plan` saves its plans.
    pub(crate) out_dir: Option<PathBuf>,
    /// The file that `-out` names, from the module's folder.
    pub(crate) out_file: Option<PathBuf>,
    /// Where `apply` takes its plans from.
    pub(crate) plan_dir: Option<PathBuf>,
    /// Whether it destroys everything, or plans to.
    pub(crate) destroys: bool,
    pub(crate) approval: Approval,
    /// Whether changes give exit status 2.
    pub(crate) detailed_exitcode: bool,
    pub(crate) command: CommandLine,
    /// The options from `TF_CLI_ARGS*` for an `init` that `tfo` runs automatically.
    pub(crate) init_options: Options,
    pub(crate) jobs: usize,
    pub(crate) fail_fast: bool,
    /// The mode from `--mode` or `TFO_MODE`, which overrides each module's config.
    pub(crate) mode: Option<Mode>,
    pub(crate) flow: Option<Flow>,
    pub(crate) report: Option<PathBuf>,
    pub(crate) step_summary: Option<PathBuf>,
}

/// The parts of a task that differ from one `tfo` command to another.
struct Kind {
    name: &'static str,
    /// The Terraform command that it runs. It is empty for `run`, where the user gives the command.
    verb: &'static str,
    /// `None` if the kind of work is to be derived from the Terraform command.
    work: Option<Work>,
    asks: bool,
    detailed_exitcode: bool,
    out_dir: Option<PathBuf>,
    plan_dir: Option<PathBuf>,
}

impl Kind {
    fn new(name: &'static str, verb: &'static str, work: Option<Work>) -> Self {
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

    /// Refuses the Terraform arguments that conflict with `tfo`'s own options.
    fn check_options(&self, command: &CommandLine) -> Result<()> {
        let refuse = |argument: &str, own: &str| {
            Err(Error::invalid(
                format!("`{argument}` can't take effect beside {own}"),
                "leave one of them out",
            ))
        };
        let (typed_out, out) = (command.typed.value("out"), command.options.value("out"));
        if let (Some(_), Some(file)) = (&self.plan_dir, command.plan_file()) {
            return refuse(file, "--plan-dir");
        }
        if let Some(file) = command.plan_file() {
            // Terraform would reject these too, but it won't see them: `tfo` passes it only the
            // plan file.
            match command.options.operands.get(1) {
                Some(second) => return refuse(second, file),
                None if command.verb == "destroy" => return refuse(file, "`destroy`"),
                None => {}
            }
        }
        match (&self.out_dir, typed_out, out) {
            (Some(_), Some(file), _) => return refuse(&format!("-out={file}"), "--out-dir"),
            (Some(_), None, Some(file)) => crate::warnings::warn(format_args!(
                "`-out={file}` in {} is ignored beside --out-dir",
                vars::CLI_ARGS
            )),
            _ => {}
        }
        Ok(())
    }
}

impl Request {
    pub(crate) fn resolve(cx: &Context, command: Command, here: &Path) -> Result<Self> {
        let query = |modules: &Modules| {
            let typed = Options::parse(&modules.terraform_args);
            Query::new(cx, modules, &Options::inherited(cx, "plan")?, &typed, true)
        };
        let task = |kind, common| Task::new(cx, kind, common).map(|task| Self::Run(task.into()));
        match command {
            Command::Plan(plan) => {
                let kind = Kind {
                    out_dir: plan.out_dir.map(|folder| here.join(folder)),
                    detailed_exitcode: plan.detailed_exitcode,
                    ..Kind::new("plan", "plan", Some(Work::Plan))
                };
                task(kind, plan.common)
            }
            Command::Drift(common) => {
                let kind = Kind {
                    detailed_exitcode: true,
                    ..Kind::new("drift", "plan", Some(Work::Drift))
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
                    ..Kind::new("apply", "apply", None)
                };
                task(kind, common)
            }
            Command::Destroy {
                common,
                auto_approve,
            } => {
                let kind = Kind {
                    asks: !auto_approve,
                    ..Kind::new("destroy", "destroy", None)
                };
                task(kind, common)
            }
            Command::Init(common) => task(Kind::new("init", "init", None), common),
            Command::Output { common, json } => {
                let work = json.then_some(Work::OutputJson);
                task(Kind::new("output", "output", work), common)
            }
            Command::Run(common) => task(Kind::new("run", "", None), common),
            Command::Check { jobs } => task(
                Kind::new("check", "validate", None),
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
            Command::Clean { providers } => {
                query(&Modules::default()).map(|query| Self::Clean { query, providers })
            }
        }
    }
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
                Options::inherited(cx, "init")?.backend_config(),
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

    /// Reads the repository's modules, and selects among them.
    pub(crate) fn answer(&self, repo: &Repository) -> Result<(Inventory, Selected)> {
        let inventory = repo.load_inventory(&self.invocation)?;
        let selected = repo.select(&inventory, &self.selection, self.invocation.dialect)?;
        Ok((inventory, selected))
    }
}

impl Task {
    fn new(cx: &Context, kind: Kind, common: Common) -> Result<Self> {
        let (name, asks, words) = (kind.name, kind.asks, &common.modules.terraform_args);
        let is_verbatim = name == "run";
        let mut command = match is_verbatim {
            true if words.is_empty() => {
                return Err(Error::invalid(
                    "`run` has nothing to run",
                    "give a Terraform command, as in `tfo run -- state list`",
                ));
            }
            true => CommandLine::parse(cx, words)?,
            false => CommandLine::new(cx, kind.verb, words)?,
        };
        if asks && kind.plan_dir.is_none() && command.plan_file().is_none() {
            command = command.with_plan_options(cx)?;
        }
        kind.check_options(&command)?;
        let (verb, options) = (command.verb.as_str(), &command.options);
        let mut query = Query::new(
            cx,
            &common.modules,
            &command.inherited,
            &command.typed,
            command.is_init(),
        )?;
        // The `tfo-plan.json` beside a saved plan lists the files that the module reads, so find
        // those.
        query.invocation.finds_files |= kind.out_dir.is_some();

        let effect = command.effect();
        let is_read_only = matches!(effect, Effect::None(_));
        let work = kind.work.unwrap_or(match effect {
            Effect::None(verb) => Work::Read(verb),
            Effect::Apply => Work::Apply,
            Effect::Init => Work::Init,
            Effect::Edit { can_remove } => Work::Edit { can_remove },
        });
        let changes_state = matches!(work, Work::Apply);
        let destroys = match &kind.plan_dir {
            Some(folder) => folder.join(DESTROY_MARK).exists(),
            None => {
                verb == "destroy" || matches!(verb, "apply" | "plan") && options.is_on("destroy")
            }
        };
        query.selection.refuses_guesses = changes_state && destroys;
        let order = match work {
            Work::Plan => Order::Overlapping,
            Work::Apply if destroys => Order::Reverse,
            _ if changes_state || is_verbatim => Order::Forward,
            _ => Order::Free,
        };
        let is_approved = match command.typed.value("auto-approve") {
            None if !is_verbatim => true,
            _ => options.is_on("auto-approve"),
        };
        let approval = match (asks, is_approved) {
            (true, _) => Approval::Ask,
            (false, true) => Approval::Given,
            (false, false) => Approval::LeftToTerraform,
        };
        let out_file = options
            .value("out")
            .filter(|_| verb == "plan" && kind.out_dir.is_none());
        let is_reviewed = !is_verbatim && (changes_state || verb == "plan");
        // `init` mostly waits for the network.
        let default_jobs = if name == "init" { 8 } else { 1 };
        Ok(Self {
            name,
            query,
            order,
            changes_state,
            is_read_only,
            is_verbatim,
            is_check: name == "check",
            is_drift: matches!(work, Work::Drift),
            prints_data: matches!(name, "output" | "run"),
            prints_outputs: matches!(work, Work::OutputJson),
            work,
            out_dir: kind.out_dir,
            out_file: out_file
                .map(|file| Path::new(command.other_folder().unwrap_or("")).join(file)),
            plan_dir: kind.plan_dir,
            destroys,
            approval,
            detailed_exitcode: kind.detailed_exitcode,
            init_options: Options::inherited(cx, "init")?,
            // A person can answer only one question at a time.
            jobs: common
                .jobs
                .filter(|_| !asks)
                .map_or(default_jobs, usize::from),
            fail_fast: common.fail_fast,
            mode: mode(cx, common.mode)?,
            flow: common.flow.as_deref().map(str::parse).transpose()?,
            report: common.report,
            step_summary: cx.path(vars::STEP_SUMMARY).filter(|_| is_reviewed),
            command,
        })
    }

    /// Whether a module's result depends on the outputs that the plans of earlier modules would
    /// change.
    pub(crate) fn follows_outputs(&self) -> bool {
        self.order == Order::Overlapping && !self.destroys
    }
}

fn mode(cx: &Context, typed: Option<Mode>) -> Result<Option<Mode>> {
    match (typed, cx.var(vars::MODE)) {
        (Some(_), _) | (None, None) => Ok(typed),
        (None, Some(name)) => Mode::from_str(&name, true)
            .map(Some)
            .map_err(|_| Error::invalid(format!("{} is `{name}`", vars::MODE), "use local or ci")),
    }
}
