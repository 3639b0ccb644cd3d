//! Argument parsing, output and exit statuses that all the programs share.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, ValueEnum};
use clap_complete::Shell;

use crate::error::one_line;
use crate::{Error, ErrorKind, Result};

/// Parses the arguments, or exits: with `usage_status` after a usage error, and with 0 after
/// `--help`, `--version` or `--generate man|bash|zsh|fish|elvish|powershell`.
pub fn parse<T: Parser>(usage_status: u8) -> T {
    let args: Vec<_> = std::env::args_os().collect();
    if let [_, flag, kind] = args.as_slice()
        && flag == "--generate"
    {
        let command = T::command();
        let name = command.get_name().to_owned();
        let generated = generate(command, &kind.to_string_lossy()).and_then(print);
        let failed = finish(&name, generated) != ExitCode::SUCCESS;
        std::process::exit(failed.into());
    }
    T::try_parse_from(args).unwrap_or_else(|error| {
        let _ = error.print();
        std::process::exit(if error.use_stderr() {
            usage_status.into()
        } else {
            0
        })
    })
}

fn generate(mut command: clap::Command, kind: &str) -> Result<String> {
    let mut out = Vec::new();
    if kind == "man" {
        // Writing to memory can't fail.
        let _ = clap_mangen::Man::new(command).render(&mut out);
    } else {
        let shell = Shell::from_str(kind, true).map_err(|_| {
            let next_step = "use man, bash, zsh, fish, elvish or powershell";
            Error::invalid(format!("can't generate `{kind}`"), next_step)
        })?;
        let name = command.get_name().to_owned();
        clap_complete::generate(shell, &mut command, name, &mut out);
    }
    Ok(String::from_utf8_lossy(&out).trim_end().to_owned())
}

/// Writes the result and a newline to stdout. A closed pipe is not an error.
pub fn print(result: impl Display) -> Result<()> {
    let mut stdout = io::stdout().lock();
    let written = stdout.write_all(format!("{result}\n").as_bytes());
    match written.and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(Error::new(
            ErrorKind::Io,
            format!("can't write to stdout: {error}"),
            "check where it is redirected to",
        )),
        _ => Ok(()),
    }
}

/// Lines of `Label: value` with the values aligned. Absent values are left out.
pub fn fields<'a>(rows: impl IntoIterator<Item = (&'a str, Option<String>)>) -> String {
    let line = |(label, value): (&str, Option<String>)| {
        Some(format!("{:<15}{}", format!("{label}:"), one_line(&value?)))
    };
    rows.into_iter()
        .filter_map(line)
        .collect::<Vec<_>>()
        .join("\n")
}

/// Writes a one-line message for the user to stderr.
pub fn say(line: impl Display) {
    let _ = io::stderr().write_all(format!("{}\n", one_line(&line.to_string())).as_bytes());
}

/// Maps a program's result to its exit status, with an error as one line on stderr.
pub fn finish(program: &str, result: std::result::Result<(), impl Display>) -> ExitCode {
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            say(format_args!("{program}: {error}"));
            ExitCode::FAILURE
        }
    }
}
