//! The `hallpass-harness` program, which serves the mocks while a command runs, or until
//! interrupted.

mod args;
mod build_command;
mod child;
mod session;

use std::ffi::OsString;
use std::io;
use std::process::{Command, ExitCode};

use hallpass_core::Result;
use hallpass_core::internal::{cli, files};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::iterator::Signals;

use args::{Cli, Options};
use session::Session;

// These are the exit statuses that `env` uses, which commands rarely use themselves.
const HARNESS_FAILED: u8 = 125;
const CANT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

fn main() -> ExitCode {
    let status = match cli::parse(HARNESS_FAILED) {
        Cli::Run { options, command } => run(&options, &command),
        Cli::Serve { options } => serve(&options),
        Cli::Build(build) => return cli::finish("hallpass-harness", build_command::run(&build)),
    };
    ExitCode::from(status.unwrap_or_else(|error| {
        cli::say(format_args!("hallpass-harness: {error}"));
        HARNESS_FAILED
    }))
}

/// Call this before creating any temporary file, so that a signal can't leave one behind.
fn catch_signals() -> Result<Signals> {
    Signals::new([SIGINT, SIGTERM, SIGHUP, SIGQUIT]).map_err(session::cant_start)
}

fn run(options: &Options, words: &[OsString]) -> Result<u8> {
    let mut signals = catch_signals()?;
    let session = Session::set_up(options)?;
    if let Some(signal) = signals.pending().next() {
        return Ok(128 + signal as u8);
    }
    signals.add_signal(SIGCHLD).map_err(session::cant_start)?;
    // The parser requires the first word.
    let program = &words[0];
    let mut command = Command::new(program);
    session.apply(command.args(&words[1..]));
    Ok(session
        .during(|| child::run(command, &mut signals))
        .unwrap_or_else(|error| {
            let program = program.display();
            let (cause, status) = match error.kind() {
                io::ErrorKind::NotFound => ("no such program".to_owned(), NOT_FOUND),
                _ => (files::cause(&error), CANT_RUN),
            };
            cli::say(format_args!(
                "hallpass-harness: can't run {program}: {cause}; check its name, its mode and PATH"
            ));
            status
        }))
}

fn serve(options: &Options) -> Result<u8> {
    let mut signals = catch_signals()?;
    let session = Session::set_up(options)?;
    cli::print(session.exports())?;
    cli::say(
        "hallpass-harness: ready; export these variables in another shell, and stop with Ctrl-C",
    );
    session.during(|| signals.forever().next());
    Ok(0)
}
