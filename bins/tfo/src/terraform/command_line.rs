//! A Terraform command line, split into its parts, and what it can do to a state.

use hallpass_core::{Context, Error, Result};

use super::options::Options;
use crate::vars;

/// The commands that take `-var` and `-var-file`.
const WITH_VARIABLES: [&str; 6] = ["plan", "apply", "destroy", "import", "refresh", "console"];
/// The commands that have subcommands. `env` is the old name of `workspace`.
const GROUPS: [&str; 3] = ["state", "workspace", "env"];
/// The commands that change no existing state. Any other, even one that `tfo` has never heard
/// of, is taken to change one.
const READ_ONLY: [&str; 25] = [
    "console",
    "fmt",
    "get",
    "graph",
    "login",
    "logout",
    "metadata",
    "modules",
    "output",
    "plan",
    "providers",
    "query",
    "show",
    "state identities",
    "state list",
    "state ls",
    "state pull",
    "state show",
    "test",
    "validate",
    "version",
    "workspace list",
    "workspace new",
    "workspace select",
    "workspace show",
];
/// The commands that write to the current state but can't remove or overwrite a resource in it.
const ADDITIVE: [&str; 5] = [
    "force-unlock",
    "import",
    "untaint",
    "workspace delete",
    "workspace new",
];

/// The start of a Terraform command that changes no state. Only this file can make one.
#[derive(Clone)]
pub(crate) struct ReadOnly(Vec<String>);

impl ReadOnly {
    fn of(words: &str) -> Self {
        Self(words.split(' ').map(str::to_owned).collect())
    }

    pub(crate) fn plan() -> Self {
        Self::of("plan")
    }

    pub(crate) fn show() -> Self {
        Self::of("show")
    }

    pub(crate) fn output() -> Self {
        Self::of("output")
    }

    pub(crate) fn version() -> Self {
        Self::of("version")
    }

    pub(crate) fn state_pull() -> Self {
        Self::of("state pull")
    }

    pub(crate) fn select_workspace() -> Self {
        Self::of("workspace select")
    }

    /// An `init` with no options, in a folder that has no state to copy.
    pub(crate) fn init_of_empty_folder() -> Self {
        Self::of("init -input=false")
    }

    /// `workspace new` can't change an existing state, since Terraform refuses a name that is in
    /// use.
    pub(crate) fn new_workspace() -> Self {
        Self::of("workspace new")
    }

    pub(super) fn words(&self) -> &[String] {
        &self.0
    }
}

/// What a command can do to a state.
pub(crate) enum Effect {
    None(ReadOnly),
    /// `apply` or `destroy`.
    Apply,
    /// `init`, which can copy one state over another.
    Init,
    /// Any other change, such as `import` or `state rm`.
    Edit {
        can_remove: bool,
    },
}

/// The Terraform command that a task runs in each module.
pub(crate) struct CommandLine {
    /// Terraform's global options, such as `-chdir`, which come before the verb.
    pub(crate) global: Vec<String>,
    /// Such as `apply` or `state`. It is empty for a command such as `-version`.
    pub(crate) verb: String,
    /// The verb, with its subcommand if it has one, such as `state rm`.
    name: String,
    /// The typed words after the verb.
    pub(crate) args: Vec<String>,
    pub(crate) typed: Options,
    /// What Terraform takes from `TF_CLI_ARGS*`, and puts before the typed options.
    pub(crate) inherited: Options,
    /// The inherited options, and then the typed ones.
    pub(crate) options: Options,
}

impl CommandLine {
    pub(crate) fn new(cx: &Context, verb: &str, args: &[String]) -> Result<Self> {
        let subcommand = args
            .first()
            .filter(|word| GROUPS.contains(&verb) && !word.starts_with('-'));
        let name = subcommand.map_or(verb.to_owned(), |word| format!("{verb} {word}"));
        let typed = Options::parse(&args[usize::from(subcommand.is_some())..]);
        let inherited = Options::inherited(cx, &name)?;
        Ok(Self {
            global: Vec::new(),
            verb: verb.to_owned(),
            name: name.replacen("env ", "workspace ", 1),
            args: args.to_vec(),
            options: inherited.clone().and(&typed),
            typed,
            inherited,
        })
    }

    /// Splits the words of `tfo run`, which include the verb.
    pub(crate) fn parse(cx: &Context, words: &[String]) -> Result<Self> {
        let command = match words.iter().position(|word| !word.starts_with('-')) {
            Some(at) => Self {
                global: words[..at].to_vec(),
                ..Self::new(cx, &words[at], &words[at + 1..])?
            },
            None => Self::new(cx, "", words)?,
        };
        // With no command on the command line, Terraform would run the first word in `TF_CLI_ARGS`
        // that isn't an option, and `tfo` wouldn't have checked it.
        match command.inherited.operands.first() {
            Some(word) if command.verb.is_empty() => Err(Error::invalid(
                format!("{} holds the command `{word}`", vars::CLI_ARGS),
                "type the command after `--` instead",
            )),
            _ => Ok(command),
        }
    }

    /// Adds the options that the environment has for `plan`, for a command that shows a plan first.
    pub(crate) fn with_plan_options(self, cx: &Context) -> Result<Self> {
        let own = Options::of_variable(cx, Some(&self.verb))?;
        let inherited = Options::inherited(cx, "plan")?.and(&own);
        Ok(Self {
            options: inherited.clone().and(&self.typed),
            inherited,
            ..self
        })
    }

    pub(crate) fn effect(&self) -> Effect {
        let name = self.name.as_str();
        // `workspace new -state=FILE` fills the new workspace from a file.
        let fills_workspace = name == "workspace new" && self.options.value("state").is_some();
        // With no verb or no subcommand, Terraform prints its version or its help.
        let prints_help = name.is_empty() || GROUPS.contains(&name) && self.args.is_empty();
        match name {
            "apply" | "destroy" => Effect::Apply,
            "init" => Effect::Init,
            _ if prints_help && self.options.operands.is_empty()
                || READ_ONLY.contains(&name) && !fills_workspace =>
            {
                let verb = Some(&self.verb).filter(|verb| !verb.is_empty());
                Effect::None(ReadOnly(self.global.iter().chain(verb).cloned().collect()))
            }
            _ => Effect::Edit {
                can_remove: !ADDITIVE.contains(&name),
            },
        }
    }

    /// The value of `-chdir`.
    pub(crate) fn other_folder(&self) -> Option<&str> {
        let mut global = self.global.iter().rev();
        global.find_map(|word| word.strip_prefix("-chdir="))
    }

    /// The saved plan that it applies.
    pub(crate) fn plan_file(&self) -> Option<&str> {
        let file = self.options.operands.first()?;
        matches!(self.effect(), Effect::Apply).then_some(file)
    }

    /// The workspace whose state it deletes or fills, which needn't be the current one.
    pub(crate) fn named_workspace(&self) -> Option<&str> {
        let name = self.options.operands.first()?;
        self.name.starts_with("workspace ").then_some(name)
    }

    /// The options that name a local state file to use in place of the module's own.
    pub(crate) fn state_file_options(&self, has_local_backend: bool) -> &'static [&'static str] {
        match self.name.as_str() {
            // The `-state-out` of `state mv` isn't checked. That file is only added to, and the
            // purpose of the option is to name another module's state.
            name if name.starts_with("state ") => &["state"],
            name if name.starts_with("workspace ") || !has_local_backend => &[],
            _ => &["state", "state-out", "backup"],
        }
    }

    pub(crate) fn takes_variables(&self) -> bool {
        WITH_VARIABLES.contains(&self.verb.as_str())
    }

    pub(crate) fn is_init(&self) -> bool {
        self.verb == "init"
    }

    /// Whether Terraform refuses to run it, or to switch workspace, while `TF_WORKSPACE` is set.
    pub(crate) fn conflicts_with_workspace_variable(&self) -> bool {
        self.is_init() || self.name.starts_with("workspace ") && self.name != "workspace show"
    }

    /// Whether its output is a copy of the state, which people keep as a backup.
    pub(crate) fn prints_state(&self) -> bool {
        self.name == "state pull"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str, variables: &[(&str, &str)]) -> Result<CommandLine> {
        let words: Vec<_> = line.split(' ').map(str::to_owned).collect();
        CommandLine::parse(&Context::from_vars(variables.iter().copied()), &words)
    }

    fn effect(line: &str, variables: &[(&str, &str)]) -> &'static str {
        match parse(line, variables).unwrap().effect() {
            Effect::None(_) => "none",
            Effect::Apply => "apply",
            Effect::Init => "init",
            Effect::Edit { can_remove: true } => "remove",
            Effect::Edit { can_remove: false } => "add",
        }
    }

    #[test]
    fn a_command_changes_a_state_unless_it_is_known_not_to() {
        for (line, expected) in [
            ("-version", "none"),
            ("state", "none"),
            ("state list", "none"),
            ("env select a", "none"),
            ("workspace new a", "none"),
            ("workspace new -state=file a", "add"),
            ("-chdir=a destroy", "apply"),
            ("init -force-copy", "init"),
            ("import a.b c", "add"),
            ("state rm a.b", "remove"),
            ("state -no-color rm a.b", "remove"),
            ("refresh", "remove"),
            ("conjure", "remove"),
        ] {
            assert_eq!(effect(line, &[]), expected, "{line}");
        }
    }

    #[test]
    fn the_environment_cant_hide_a_command_or_a_plan_file() {
        assert_eq!(
            effect("state", &[("TF_CLI_ARGS_state", "rm a.b")]),
            "remove"
        );
        assert!(parse("-auto-approve", &[("TF_CLI_ARGS", "destroy")]).is_err());
        let apply = parse("apply", &[("TF_CLI_ARGS_apply", "tfplan")]).unwrap();
        assert_eq!(apply.plan_file(), Some("tfplan"));
        let remove = parse("state rm a.b", &[("TF_CLI_ARGS_state_rm", "-state=x")]).unwrap();
        assert_eq!(remove.options.value("state"), Some("x"));
    }
}
