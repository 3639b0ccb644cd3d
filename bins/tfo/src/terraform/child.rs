//! Runs Terraform once, and reads its output to the end whatever becomes of ours.

use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex, PoisonError};

use hallpass_core::{Context, Error, ErrorKind, Result};

use super::{Interrupts, Redactor, Tally};

pub(crate) struct Terraform {
    pub(crate) program: PathBuf,
    pub(crate) interrupts: Arc<Interrupts>,
    pub(crate) redactor: Arc<Redactor>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stream {
    Out,
    Err,
}

#[derive(Default)]
pub(crate) struct Finished {
    /// `None` when it was never started, or a signal ended it.
    pub(crate) code: Option<i32>,
    pub(crate) tally: Option<Tally>,
    /// Its first `Error:` line.
    pub(crate) error: Option<String>,
    /// Whether it advised running `init`.
    pub(crate) wants_init: bool,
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

    pub(crate) fn command(&self, folder: &Path) -> Command {
        let mut command = Command::new(&self.program);
        command.current_dir(folder);
        command
    }

    /// Runs `command`, and hands each line of its output to `sink`, redacted.
    pub(crate) fn run(
        &self,
        command: &mut Command,
        sink: &(dyn Fn(Stream, &str) + Sync),
    ) -> Result<Finished> {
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
            return Ok(Finished::default());
        };
        let finished = Mutex::new(Finished::default());
        let relay = |stream, pipe: &mut dyn Read| {
            let mut reader = BufReader::new(pipe);
            let mut bytes = Vec::new();
            while reader
                .read_until(b'\n', &mut bytes)
                .is_ok_and(|length| length > 0)
            {
                let raw = String::from_utf8_lossy(&bytes);
                let line = self.redactor.redact(&raw);
                finished
                    .lock()
                    .unwrap_or_else(PoisonError::into_inner)
                    .note(stream, &line, line != raw);
                sink(stream, &line);
                bytes.clear();
            }
        };
        let (stdout, stderr) = (child.stdout.take(), child.stderr.take());
        std::thread::scope(|threads| {
            threads.spawn(|| stderr.map(|mut pipe| relay(Stream::Err, &mut pipe)));
            stdout.map(|mut pipe| relay(Stream::Out, &mut pipe))
        });
        self.interrupts.forget(&child);
        let code = child.wait().map_err(failed)?.code();
        Ok(Finished {
            code,
            ..finished
                .into_inner()
                .unwrap_or_else(PoisonError::into_inner)
        })
    }
}

impl Finished {
    fn note(&mut self, stream: Stream, line: &str, masked: bool) {
        self.masked |= masked && stream == Stream::Out;
        let plain = without_colour(line);
        match stream {
            Stream::Out => self.tally = Tally::in_line(&plain).or(self.tally),
            Stream::Err => {
                let error = plain.trim_start_matches(['│', ' ']).strip_prefix("Error: ");
                self.error = self
                    .error
                    .take()
                    .or(error.map(|text| text.trim().to_owned()));
                self.wants_init |= plain.contains("terraform init") || plain.contains("tofu init");
            }
        }
    }
}

fn without_colour(line: &str) -> String {
    let mut parts = line.split("\u{1b}[");
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |plain, part| {
        plain + part.split_once('m').map_or(part, |(_, rest)| rest)
    })
}
