//! The command line's syntax, and its help text.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::{Args, Parser, ValueEnum};

/// Runs Terraform across a repository's root modules, in order, as a shared service account
#[derive(Parser)]
#[command(name = "tfo", version)]
pub(crate) enum Command {
    /// Plan each module
    Plan(Plan),
    /// Show each module's plan, ask, and apply it
    Apply {
        #[command(flatten)]
        common: Common,
        /// Don't ask
        #[arg(long)]
        auto_approve: bool,
        /// Apply the plans that `plan --out-dir` saved here
        #[arg(long, value_name = "DIR")]
        plan_dir: Option<PathBuf>,
    },
    /// Destroy each module, dependents first
    Destroy {
        #[command(flatten)]
        common: Common,
        /// Don't ask
        #[arg(long)]
        auto_approve: bool,
    },
    /// Look for changes made outside Terraform, and exit with 2 if there are any
    Drift(Common),
    /// Initialise each module, whether it needs it or not
    Init(Common),
    /// Print each module's outputs
    Output {
        #[command(flatten)]
        common: Common,
        /// Print one object, keyed by module
        #[arg(long)]
        json: bool,
    },
    /// Run any Terraform command, given after `--`, in each module
    Run(Common),
    /// List the modules in the order in which they run
    List {
        #[command(flatten)]
        modules: Modules,
        /// Print each module's path, account, workspace and edges as JSON
        #[arg(long)]
        json: bool,
    },
    /// Draw which modules run after which
    Graph {
        #[command(flatten)]
        modules: Modules,
        /// The language to draw it in
        #[arg(long, value_enum, default_value = "mermaid")]
        format: GraphFormat,
    },
    /// Write a tfo.toml from what the repository shows, and say what is left to decide
    Setup {
        /// The account to write into it [default: $TFO_SERVICE_ACCOUNT]
        #[arg(long, value_name = "EMAIL")]
        service_account: Option<String>,
    },
    /// Format every Terraform file of the repository
    Fmt {
        /// Only list the files that aren't formatted
        #[arg(long)]
        check: bool,
    },
    /// Check the formatting and validate every module, without credentials
    Check {
        /// How many modules to check at once
        #[arg(short, long, default_value = "1", value_name = "N")]
        jobs: NonZeroUsize,
    },
    /// Remove generated tokens and what `init` downloaded, but never state
    Clean {
        /// Also empty the provider cache, which all of this user's repositories share
        #[arg(long)]
        providers: bool,
    },
}

/// Plans a repository's root modules: the same as `tfo plan`
#[derive(Parser)]
#[command(name = "tfo-plan", version)]
pub(crate) struct PlanOnly {
    #[command(flatten)]
    pub(crate) plan: Plan,
}

#[derive(Args)]
pub(crate) struct Plan {
    #[command(flatten)]
    pub(crate) common: Common,
    /// Exit with 2 when there are changes and no errors
    #[arg(long)]
    pub(crate) detailed_exitcode: bool,
    /// Save the plans in this folder, for `apply --plan-dir`
    #[arg(long, value_name = "DIR")]
    pub(crate) out_dir: Option<PathBuf>,
}

/// The options that select modules, or that affect how their code is evaluated.
#[derive(Args, Default)]
pub(crate) struct Modules {
    /// Folders, or instances such as cluster@prod. In the infra/ layout, also a project and then folders of it [default: the current folder, or there, its project]
    #[arg(value_name = "PATH")]
    pub(crate) paths: Vec<String>,
    /// Take each folder alone, without the modules below it
    #[arg(long)]
    pub(crate) only: bool,
    /// Also take the modules that run after these, directly or not
    #[arg(long)]
    pub(crate) dependents: bool,
    /// Also take the modules that these run after, directly or not
    #[arg(long)]
    pub(crate) dependencies: bool,
    /// Only modules that differ from a git ref, and their dependents. REF... is the merge base [default: where this branch left the main one]
    #[arg(long, value_name = "REF", num_args = 0..=1, require_equals = true, default_missing_value = "")]
    pub(crate) changed: Option<String>,
    /// The account to run every module as [default: $TFO_SERVICE_ACCOUNT, else the configured one]
    #[arg(long, value_name = "EMAIL")]
    pub(crate) service_account: Option<String>,
    /// Passed on to Terraform
    #[arg(last = true, value_name = "TERRAFORM_ARGS")]
    pub(crate) terraform_args: Vec<String>,
}

// The options of every command that runs Terraform across modules.
#[derive(Args, Default)]
pub(crate) struct Common {
    #[command(flatten)]
    pub(crate) modules: Modules,
    /// How many modules to run at once [default: 1, or 8 for init]
    #[arg(short, long, value_name = "N")]
    pub(crate) jobs: Option<NonZeroUsize>,
    /// Write the summary to a .json or .md file
    #[arg(long, value_name = "FILE")]
    pub(crate) report: Option<PathBuf>,
    /// Start no more modules after one fails
    #[arg(long)]
    pub(crate) fail_fast: bool,
    /// Whose credentials Terraform gets [default: $TFO_MODE, else the configured one, else local]
    #[arg(long, value_enum)]
    pub(crate) mode: Option<Mode>,
    /// The Google flow to impersonate from, as for gcp-auth [default: detected]
    #[arg(long)]
    pub(crate) flow: Option<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Mode {
    /// The configured service account, by impersonation
    Local,
    /// Whatever the environment already has
    Ci,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum GraphFormat {
    Mermaid,
    Dot,
}
