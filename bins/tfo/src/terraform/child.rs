//! Starts Terraform and reads all of its output, even if `tfo`'s own stdout has been closed.

use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};

use hallpass_core::{Context, Error, ErrorKind, Result};

use super::{Interrupts, ReadOnly, Redactor, Stream, Transcript};
use crate::decision::Permit;
use crate::sync::locked;

pub(crate) struct Terraform {
    pub(crate) program: PathBuf,
    pub(crate) interrupts: Arc<Interrupts>,
    pub(crate) redactor: Arc<Redactor>,
}

#[derive(Default)]
pub(crate) struct Finished {
    /// `None` when it was never started, or a signal ended it.
    pub(crate) code: Option<i32>,
    pub(crate) transcript: Transcript,
    /// Whether a secret was taken out of its stdout.
    pub(crate) masked: bool,
}

impl Terraform {
    pub(crate) fn new(cx: &Context) -> Result<Self> {
        let program = super::find(cx)?;
        let interrupts = Interrupts::catch().map_err(|error| {
            Error::new(
                ErrorKind::Io,
                format!("can't catch signals: {error}"),
                "check the limit on open files",
            )
        })?;
        Ok(Self {
            program,
            interrupts,
            redactor: Arc::default(),
        })
    }

    /// A command that changes no state, to run in `folder`.
    pub(crate) fn command(&self, folder: &Path, verb: &ReadOnly) -> Command {
        self.start_of_command(folder, verb.words())
    }

    /// Builds a command that can change a state. This is the only way to build one, and it consumes
    /// the permit, so each such command needs its own decision.
    pub(crate) fn change(&self, folder: &Path, permit: Permit) -> Command {
        self.start_of_command(folder, &permit.into_words())
    }

    fn start_of_command(&self, folder: &Path, words: &[String]) -> Command {
        let mut command = Command::new(&self.program);
        command.current_dir(folder).args(words);
        command
    }

    /// Runs `command`, and hands each line of its output to `sink`, redacted.
    pub(crate) fn run(
        &self,
        command: &mut Command,
        sink: &(dyn Fn(Stream, &str) + Sync),
    ) -> Result<Finished> {
        let finished = Mutex::new(Finished::default());
        let code = self.read(command, &|stream, raw| {
            let line = self.redactor.redact(raw);
            {
                let mut finished = locked(&finished);
                finished.masked |= stream == Stream::Out && line != raw;
                finished.transcript.note(stream, &line);
            }
            sink(stream, &line);
        })?;
        Ok(Finished {
            code,
            ..std::mem::take(&mut locked(&finished))
        })
    }

    /// Runs `command` and returns its stdout. That isn't redacted, so it must not be printed.
    pub(crate) fn capture(&self, command: &mut Command) -> Result<String> {
        let (output, transcript) = (Mutex::new(String::new()), Mutex::new(Transcript::default()));
        let code = self.read(command, &|stream, raw| match stream {
            Stream::Out => locked(&output).push_str(raw),
            Stream::Err => locked(&transcript).note(stream, &self.redactor.redact(raw)),
        })?;
        if code == Some(0) {
            return Ok(std::mem::take(&mut locked(&output)));
        }
        let verb = command
            .get_args()
            .next()
            .unwrap_or_default()
            .to_string_lossy();
        let why = locked(&transcript)
            .problems
            .first()
            .map_or("it gave no reason".to_owned(), |problem| {
                problem.summary.clone()
            });
        Err(Error::invalid(
            format!("Terraform's `{verb}` failed: {why}"),
            "correct that and try again",
        ))
    }

    /// Runs `command`, and hands each raw line to `sink`. It returns the exit status, or `None` if
    /// the run was interrupted before it started, or a signal ended it.
    fn read(
        &self,
        command: &mut Command,
        sink: &(dyn Fn(Stream, &str) + Sync),
    ) -> Result<Option<i32>> {
        let failed = |error| {
            let cause = format!("can't run {}: {error}", self.program.display());
            Error::new(
                ErrorKind::Io,
                cause,
                "check that it is installed, and that no secret holds a NUL",
            )
        };
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let Some(mut child) = self.interrupts.spawn(command).map_err(failed)? else {
            return Ok(None);
        };
        let relay = |stream, pipe: &mut dyn Read| {
            let mut reader = BufReader::new(pipe);
            let mut bytes = Vec::new();
            while reader
                .read_until(b'\n', &mut bytes)
                .is_ok_and(|length| length > 0)
            {
                sink(stream, &String::from_utf8_lossy(&bytes));
                bytes.clear();
            }
        };
        let (stdout, stderr) = (child.stdout.take(), child.stderr.take());
        std::thread::scope(|threads| {
            threads.spawn(|| stderr.map(|mut pipe| relay(Stream::Err, &mut pipe)));
            stdout.map(|mut pipe| relay(Stream::Out, &mut pipe))
        });
        self.interrupts.forget(&child);
        Ok(child.wait().map_err(failed)?.code())
    }
}
