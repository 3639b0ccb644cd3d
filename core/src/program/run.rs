//! Runs a program that prints a credential, without a shell, and with limits on its output and its
//! running time.

use std::io::Read;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use super::find::find;
use crate::internal::text;
use crate::platform::Platform;
use crate::{Context, Error, ErrorKind, Result, Secret, redact};

/// The result of a program that ran to its end.
pub struct Output {
    pub status: ExitStatus,
    pub stdout: Secret,
    /// It may hold secrets. [`failure`](Self::failure) is safe to show.
    pub stderr: String,
    /// The last line on stderr, with secrets removed.
    last_error_line: Option<String>,
}

impl Output {
    /// Describes a failure: the exit status, and the last line on stderr with secrets removed.
    pub(crate) fn failure(&self) -> String {
        match &self.last_error_line {
            Some(words) => format!("{}: {words}", self.status),
            None => self.status.to_string(),
        }
    }
}

/// The command whose program and arguments are `words`, with the context's environment and no
/// input.
pub(crate) fn command(cx: &Context, words: &[String]) -> Command {
    let name = words.first().map_or("", String::as_str);
    // Look the program up here, because Windows would try only `.exe`, and would search this
    // program's own folder first.
    let found = (cx.platform() == Platform::Windows).then(|| find(cx, name));
    let mut command = Command::new(found.flatten().unwrap_or_else(|| name.into()));
    command
        .args(words.iter().skip(1))
        .env_clear()
        .envs(cx.vars());
    command.stdin(Stdio::null());
    command
}

/// Runs `command`, and kills it if it takes longer than `limit` or prints too much.
pub(crate) fn run(cx: &Context, mut command: Command, limit: Duration) -> Result<Output> {
    // Messages name only the program, since its arguments may hold a secret.
    let name = command.get_program().to_string_lossy().into_owned();
    cx.debug(format_args!("running {name}"));
    let spawned = command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn();
    let mut child = spawned.map_err(|error| {
        let cause = format!("can't run {name}: {error}");
        Error::invalid(cause, "install it or correct the path")
    })?;
    let origin = format!("the output of {name}");
    let stdout = collect(child.stdout.take(), |pipe| text::read_from(pipe, origin));
    // stderr may be in any encoding, so invalid UTF-8 is tolerated.
    let stderr = collect(child.stderr.take(), |pipe| {
        let mut bytes = Vec::new();
        let _ = pipe.take(text::MAX_BYTES as u64).read_to_end(&mut bytes);
        String::from_utf8_lossy(&bytes).into_owned()
    });

    let deadline = Instant::now() + cx.budget(limit);
    let left = || deadline.saturating_duration_since(Instant::now());
    let too_slow = || {
        let cause = format!("{name} didn't finish in time");
        Error::new(
            ErrorKind::Unavailable,
            cause,
            "run it by hand to see what it waits for",
        )
    };
    let mut finish = || {
        let stdout = Secret::new(stdout.recv_timeout(left()).map_err(|_| too_slow())??);
        let status = loop {
            match child.try_wait() {
                Ok(Some(status)) => break status,
                Ok(None) if !left().is_zero() => std::thread::sleep(Duration::from_millis(1)),
                _ => return Err(too_slow()),
            }
        };
        // stderr matters only after a failure, and a daemon that the program started may keep it
        // open.
        let stderr_timeout = if status.success() && !stdout.expose().is_empty() {
            Duration::ZERO
        } else {
            left().min(Duration::from_secs(1))
        };
        let stderr = stderr.recv_timeout(stderr_timeout).unwrap_or_default();
        Ok(Output {
            last_error_line: last_error_line(cx, &command, &stdout, &stderr),
            status,
            stdout,
            stderr,
        })
    };
    let output = finish();
    if output.is_err() {
        let _ = child.kill();
        let _ = child.wait();
    }
    output
}

fn last_error_line(
    cx: &Context,
    command: &Command,
    stdout: &Secret,
    stderr: &str,
) -> Option<String> {
    let line = stderr.lines().rfind(|line| !line.trim().is_empty())?;
    let arguments = command.get_args().filter_map(|word| word.to_str());
    // Flag names and paths aren't redacted: they aren't secret, and errors are often about them.
    let values = arguments.filter_map(|word| match word.split_once('=') {
        Some((_, value)) if word.starts_with('-') => Some(value),
        _ => Some(word).filter(|word| !word.starts_with(['-', '/', '.'])),
    });
    let printed = stdout.expose().lines().map(str::trim);
    Some(redact::line(cx, line, values.chain(printed)))
}

/// Reads `pipe` on another thread, and sends the result to the returned channel.
fn collect<P: Send + 'static, T: Send + 'static>(
    pipe: Option<P>,
    read: impl FnOnce(P) -> T + Send + 'static,
) -> Receiver<T> {
    let (sender, receiver) = mpsc::channel();
    if let Some(pipe) = pipe {
        std::thread::spawn(move || sender.send(read(pipe)));
    }
    receiver
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    fn run_line(line: &str, limit: Duration) -> Result<Output> {
        let cx = Context::from_vars([("PATH", "/usr/bin:/bin")]);
        run(
            &cx,
            command(&cx, &crate::program::split(&cx, line, "x")?),
            limit,
        )
    }

    #[test]
    fn nothing_is_expanded() {
        let output = run_line("echo '$PATH a' *", Duration::from_secs(60)).unwrap();
        assert_eq!(output.stdout.expose(), "$PATH a *\n");
    }

    #[test]
    fn a_program_that_hangs_or_floods_is_stopped() {
        let error = run_line("sleep 600", Duration::from_millis(10))
            .err()
            .unwrap();
        assert_eq!(error.reason(), "sleep didn't finish in time");
        let error = run_line("yes", Duration::from_secs(60)).err().unwrap();
        assert_eq!(error.reason(), "the output of yes is larger than 1 MiB");
    }
}
