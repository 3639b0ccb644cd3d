//! Runs another tool's command that prints a credential, such as `gh auth token`. The result is
//! cached, failures and timeouts included, so many downloads cause one run.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::cache::{self, ExpiringSecret, Failures, Key};
use crate::internal::text;
use crate::program::{self, Output};
use crate::{Context, Error, ErrorKind, Result, vars};

/// The time limit of a run. It is shorter than the Bazel helper's deadline, so that other processes
/// that wait for this run get its result in time.
const TIMEOUT: Duration = Duration::from_secs(7);
/// Variables that differ from one shell command to the next, and are left out of the cache key.
const VOLATILE_VARS: [&str; 5] = ["_", "OLDPWD", "PWD", "SHLVL", vars::LOG];

/// A command, with what is needed to run it and to tell when its cached result is out of date.
pub struct Tool {
    words: Vec<String>,
    folder: Option<PathBuf>,
    input: Option<String>,
    /// The variables to remove from its environment.
    hidden: &'static [&'static str],
    /// The parts of the cache key that the builder methods have added.
    key: Key,
}

impl Tool {
    /// The command whose program and arguments are `words`.
    pub fn new(words: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            words: words.into_iter().map(Into::into).collect(),
            folder: None,
            input: None,
            hidden: &[],
            key: Key::default(),
        }
    }

    /// Runs it in `folder`. A relative path to the program starts from there too.
    pub fn in_folder(mut self, folder: &Path) -> Self {
        self.key = self.key.with("in", folder.as_os_str().as_encoded_bytes());
        self.folder = Some(folder.to_owned());
        self
    }

    /// Gives it one short line on stdin.
    pub fn with_input(mut self, line: &str) -> Self {
        self.key = self.key.with("input", line);
        self.input = Some(line.to_owned());
        self
    }

    /// Removes these variables from its environment.
    pub fn without_vars(mut self, names: &'static [&'static str]) -> Self {
        self.hidden = names;
        self
    }

    /// Adds a file in which the tool records its login. The tool is run again when that changes.
    pub fn with_login_file(mut self, file: Option<PathBuf>) -> Self {
        let contents = file.and_then(|path| text::read(&path).ok());
        self.key = self.key.with("login", contents.unwrap_or_default());
        self
    }

    /// The program, as it was given.
    pub fn name(&self) -> &str {
        self.words.first().map_or("", String::as_str)
    }

    /// The program's file, if it is installed.
    pub fn find(&self, cx: &Context) -> Option<PathBuf> {
        let folder = self.folder.as_deref().unwrap_or(Path::new(""));
        program::find_in(cx, folder, self.name())
    }

    /// Runs the command and returns what `read` extracts from its output, unless some process has
    /// cached that already.
    pub fn ask(
        &self,
        cx: &Context,
        read: impl Fn(&Output) -> Result<ExpiringSecret>,
    ) -> Result<ExpiringSecret> {
        cache::obtain_secret(cx, &self.key(cx), Failures::Remembered, |cx| {
            read(&self.run(cx)?)
        })
    }

    /// The error for a run that exited with a failure.
    pub fn failed(&self, output: &Output) -> Error {
        let cause = format!("{} failed ({})", self.name(), output.failure());
        Error::new(ErrorKind::Unavailable, cause, "run it by hand to see why")
    }

    /// The cache key. Any variable may change which credential the tool prints, so all are
    /// included.
    fn key(&self, cx: &Context) -> Key {
        let mut variables: Vec<_> = cx.vars().collect();
        variables.retain(|(name, _)| !VOLATILE_VARS.iter().any(|other| name == other));
        // Windows keeps each drive's current folder and the last exit code in variables whose names
        // start with `=`.
        variables.retain(|(name, _)| !name.as_encoded_bytes().starts_with(b"="));
        variables.sort();
        let key = variables
            .iter()
            .fold(self.key.clone(), |key, (name, value)| {
                key.with("name", name.as_encoded_bytes())
                    .with("value", value.as_encoded_bytes())
            });
        let file = self.find(cx).and_then(|path| path.metadata().ok());
        let version = file.map(|file| (file.len(), file.modified().ok()));
        (self.words.iter())
            .fold(key, |key, word| key.with("word", word))
            .with("version", format!("{version:?}"))
            .with_machine()
    }

    fn run(&self, cx: &Context) -> Result<Output> {
        let mut words = self.words.clone();
        if let Some((folder, name)) = self.folder.as_ref().zip(words.first_mut())
            && let Some(path) = program::is_path(cx, name).then(|| folder.join(&name))
        {
            *name = path.components().collect::<PathBuf>().display().to_string();
        }
        let mut command = program::command(cx, &words);
        if let Some(folder) = &self.folder {
            command.current_dir(folder);
        }
        for name in self.hidden {
            command.env_remove(name);
        }
        if let Some(line) = &self.input {
            let pipe = std::io::pipe().and_then(|(reader, mut writer)| {
                writer.write_all(line.as_bytes()).map(|()| reader)
            });
            command.stdin(pipe.map_err(|error| {
                let cause = format!("can't make a pipe for {}: {error}", self.name());
                Error::new(ErrorKind::Io, cause, "check the limit on open files")
            })?);
        }
        program::run(cx, command, TIMEOUT)
    }
}
