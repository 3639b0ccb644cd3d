//! Running a command to its end, and comparing what it did with a snapshot.

use std::fmt::{self, Display};
use std::process::{Command, Output};
use std::time::Duration;

/// What differs from one run to the next, and its stand-in.
pub const FILTERS: [(&str, &str); 9] = [
    (r"hallpass-cell-\w+", "[CELL]"),
    (r"(/[\w.-]+)*/hallpass-test-\w+", "[HOME]"),
    (r"(127\.0\.0\.1|localhost)(:|%3A)\d+", "$1$2[PORT]"),
    (r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?Z?", "[TIME]"),
    (r"ya29\.mock-\w+", "[ACCESS_TOKEN]"),
    (r"eyJ[\w-]+\.[\w-]+\.[\w-]+", "[JWT]"),
    (
        r"\b\d+(\.\d+)? ?(h|min|m|s|ms)( \d+ ?(min|m|s|ms))*\b",
        "[DURATION]",
    ),
    (r"\b[0-9a-f]{32,64}\b", "[HEX]"),
    (r"(?m) +$", ""),
];

/// `snapshot!(ran, @"...")` is insta's inline snapshot, with [`FILTERS`] applied.
#[macro_export]
macro_rules! snapshot {
    ($value:expr, @$snapshot:literal) => {{
        let mut settings = insta::Settings::clone_current();
        for (pattern, stand_in) in $crate::FILTERS {
            settings.add_filter(pattern, stand_in);
        }
        let _bound = settings.bind_to_scope();
        insta::assert_snapshot!($value, @$snapshot);
    }};
}

/// A finished command. It displays as its exit status, stdout and stderr.
#[derive(Debug)]
pub struct Ran {
    /// None when a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    #[track_caller]
    pub fn success(self) -> Self {
        assert_eq!(self.code, Some(0), "{self}");
        self
    }

    /// The stdout of a command that succeeded, trimmed.
    #[track_caller]
    pub fn line(self) -> String {
        self.success().stdout.trim().to_owned()
    }

    /// The stdout of a command that succeeded, parsed.
    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.line()).unwrap()
    }

    /// The one line on stderr of a command that failed and printed nothing else.
    #[track_caller]
    pub fn error(self) -> String {
        assert!(
            self.code == Some(1) && self.stdout.is_empty() && self.stderr.lines().count() == 1,
            "{self}"
        );
        self.stderr.trim().to_owned()
    }
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        Self {
            code: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }
}

impl Display for Ran {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.code {
            Some(code) => writeln!(f, "exit: {code}")?,
            None => writeln!(f, "exit: by a signal")?,
        }
        for (name, text) in [("stdout", &self.stdout), ("stderr", &self.stderr)] {
            if !text.is_empty() {
                writeln!(f, "--- {name}\n{}", text.strip_suffix('\n').unwrap_or(text))?;
            }
        }
        Ok(())
    }
}

/// Runs a sandbox's command, which can then be run again. One that hangs is killed.
pub trait Run {
    fn run_with(&self, stdin: impl AsRef<[u8]>) -> Ran;

    fn run(&self) -> Ran {
        self.run_with("")
    }
}

impl Run for Command {
    fn run_with(&self, stdin: impl AsRef<[u8]>) -> Ran {
        let mut command = assert_cmd::Command::from_std(wrapped(&[], self));
        let output = command
            .write_stdin(stdin.as_ref())
            .timeout(Duration::from_secs(600))
            .output();
        output
            .unwrap_or_else(|error| panic!("can't run {:?}: {error}", self.get_program()))
            .into()
    }
}

/// A copy of `command` that runs under `wrapper`, such as `["faketime", "+2 hours"]`.
pub fn wrapped(wrapper: &[&str], command: &Command) -> Command {
    let wrapper = wrapper.iter().map(std::ffi::OsStr::new);
    let mut words = wrapper
        .chain([command.get_program()])
        .chain(command.get_args());
    let mut copy = Command::new(words.next().unwrap());
    copy.args(words).env_clear();
    copy.envs(
        command
            .get_envs()
            .filter_map(|(name, value)| Some((name, value?))),
    );
    if let Some(folder) = command.get_current_dir() {
        copy.current_dir(folder);
    }
    copy
}
