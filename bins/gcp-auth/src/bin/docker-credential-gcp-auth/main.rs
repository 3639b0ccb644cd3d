//! `docker-credential-gcp-auth`: a Docker credential helper for Google's registries.
//!
//! A client runs it with a command as the argument and the input on stdin. The protocol puts both
//! the reply and any error message on stdout.

mod registry;

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, Subcommand};
use hallpass_core::google::{Options, optional_credentials};
use hallpass_core::internal::{cli, parse, text};
use hallpass_core::{Context, Error, ErrorKind, Freshness, Result};
use serde_json::{Value, json};

const NAME: &str = "docker-credential-gcp-auth";
/// The user name with which Google's registries take an access token as the password.
const USER: &str = "oauth2accesstoken";
/// Clients recognize this exact message, and go on without credentials.
const NOT_FOUND: &str = "credentials not found in native keychain";
/// A client asks once and uses the answer for a whole push, which can be slow.
const LONG_ENOUGH: Freshness = Freshness::ValidFor(Duration::from_secs(30 * 60));

/// Gives Docker, Podman, skopeo and crane the token of `gcp-auth` for gcr.io and pkg.dev
#[derive(Parser)]
#[command(name = NAME, version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Print the credentials for the registry that stdin names
    Get,
    /// Accept a `docker login` to one of Google's registries, and store nothing
    Store,
    /// Do nothing, since no login is stored
    Erase,
    /// Print the stored logins, of which there are none
    List,
}

fn main() -> ExitCode {
    let Cli { command } = cli::parse(1);
    run(&Context::from_process(), command).unwrap_or_else(|error| {
        let _ = cli::print(format_args!("{NAME}: {error}"));
        ExitCode::FAILURE
    })
}

fn run(cx: &Context, command: Command) -> Result<ExitCode> {
    let input = || text::read_from(io::stdin(), "stdin");
    match command {
        Command::Get => match credentials(cx, input()?.trim())? {
            Some(reply) => cli::print(reply)?,
            None => return cli::print(NOT_FOUND).map(|()| ExitCode::FAILURE),
        },
        Command::Store => ignore_login(&parse::json(&input()?, "stdin")?)?,
        Command::Erase => drop(input()?),
        Command::List => cli::print("{}")?,
    }
    Ok(ExitCode::SUCCESS)
}

/// The reply to `get`. It is `None` for a registry that isn't Google's, and for a user with no
/// Google credentials, who can then still pull public images.
fn credentials(cx: &Context, server: &str) -> Result<Option<Value>> {
    if !registry::is_googles(server) {
        return Ok(None);
    }
    let credentials = match optional_credentials(cx, &Options::default()) {
        Err(error) if error.kind() == ErrorKind::NotAuthenticated => {
            cli::say(format_args!("{NAME}: warning: {error}"));
            return Ok(None);
        }
        found => found?,
    };
    let token = credentials.token_or_live(LONG_ENOUGH)?;
    Ok(Some(json!({
        "ServerURL": server,
        "Username": USER,
        "Secret": token.secret().expose(),
    })))
}

/// Handles `store`. A login to another registry is refused, so that the user knows it is not kept.
fn ignore_login(login: &Value) -> Result<()> {
    if !login["ServerURL"]
        .as_str()
        .is_some_and(registry::is_googles)
    {
        return Err(Error::invalid(
            "this helper stores no logins, and serves only Google's registries",
            "name it under `credHelpers` for those, and not as `credsStore`",
        ));
    }
    cli::say(format_args!(
        "{NAME}: warning: this login isn't stored; the identity is the one that `gcp-auth status` shows"
    ));
    Ok(())
}
