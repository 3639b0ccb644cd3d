//! A Terraform command line, split into its parts.

/// The commands that take `-var` and `-var-file`.
const WITH_VARIABLES: [&str; 6] = ["plan", "apply", "destroy", "import", "refresh", "console"];

/// The Terraform command that a task runs in each module.
pub(crate) struct CommandLine {
    /// Terraform's global options, such as `-chdir`, which come before the verb.
    pub(crate) global: Vec<String>,
    /// Such as `apply` or `state`. It is empty for a command such as `-version`.
    pub(crate) verb: String,
    /// The typed words after the verb.
    pub(crate) args: Vec<String>,
}

impl CommandLine {
    pub(crate) fn new(verb: &str, args: &[String]) -> Self {
        Self {
            global: Vec::new(),
            verb: verb.to_owned(),
            args: args.to_vec(),
        }
    }

    /// Splits the words of `tfo run`, which include the verb.
    pub(crate) fn parse(words: &[String]) -> Self {
        match words.iter().position(|word| !word.starts_with('-')) {
            Some(at) => Self {
                global: words[..at].to_vec(),
                ..Self::new(&words[at], &words[at + 1..])
            },
            None => Self::new("", words),
        }
    }

    /// The global options and the verb.
    pub(crate) fn head(&self) -> impl Iterator<Item = &String> {
        let verb = Some(&self.verb).filter(|verb| !verb.is_empty());
        self.global.iter().chain(verb)
    }

    pub(crate) fn takes_variables(&self) -> bool {
        WITH_VARIABLES.contains(&self.verb.as_str())
    }

    pub(crate) fn is_init(&self) -> bool {
        self.verb == "init"
    }

    /// Whether Terraform refuses to run it, or to switch workspace, while `TF_WORKSPACE` is set.
    pub(crate) fn conflicts_with_workspace_variable(&self) -> bool {
        self.is_init()
            || self.verb == "workspace" && self.args.first().is_some_and(|what| what != "show")
    }

    /// Whether its output is a copy of the state, which people keep as a backup.
    pub(crate) fn prints_state(&self) -> bool {
        self.verb == "state" && self.args.first().is_some_and(|what| what == "pull")
    }
}
