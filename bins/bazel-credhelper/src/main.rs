//! `bazel-credhelper`: Bazel's `--credential_helper`.

mod bazelrc;
mod credential;
mod download;
mod explain;
mod login;
mod online;
mod protocol;
mod routes;
mod setup;
mod workspace;

use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use credential::Credential;
use hallpass_core::internal::cli;
use hallpass_core::{Context, Result};
use routes::{Routes, Target};

const PROGRAM: &str = "bazel-credhelper";
/// Bazel gives up after 10 s and then shows nothing of ours, so we give up first.
const TIME_LIMIT: Duration = Duration::from_secs(8);

/// Gives Bazel short-lived credentials for remote caches and for downloads
#[derive(Parser)]
#[command(name = PROGRAM, version)]
enum Command {
    /// Point this workspace at a cell, for `bazel build --config=remote`
    Setup(setup::Arguments),
    /// Log in to a cell, at the identity provider that its gate names
    Login(login::Arguments),
    /// Revoke a cell's login, and clear cached tokens
    Logout {
        /// The cell [default: the workspace's, else every one]
        url: Option<String>,
    },
    /// Answer one request of Bazel's, which comes as JSON on stdin
    Get,
    /// Show the route, the source and the token's rights for a URI, but never the token
    ExplainUri {
        /// As Bazel would ask for it, or as in --remote_cache
        uri: String,
        #[command(flatten)]
        online: online::Arguments,
    },
    /// Print the .bazelrc lines for the routes
    PrintBazelrc,
}

fn main() -> ExitCode {
    // Bazel's own call skips building the parser: it runs for every build.
    let command = match std::env::args_os().skip(1).eq(["get"]) {
        true => Command::Get,
        false => cli::parse(2),
    };
    let cx = match command {
        // These wait for a person, and Bazel never runs them.
        Command::Login(_) | Command::Logout { .. } => Context::from_process(),
        _ => Context::from_process().with_deadline(TIME_LIMIT),
    };
    cli::finish(PROGRAM, run(&cx, &command))
}

fn run(cx: &Context, command: &Command) -> Result<()> {
    match command {
        Command::Setup(arguments) => setup::run(cx, arguments),
        Command::Login(arguments) => login::log_in(cx, arguments),
        Command::Logout { url } => login::log_out(cx, url.as_deref()),
        Command::Get => {
            let target = Target::parse(&protocol::read_uri(std::io::stdin().lock())?)?;
            let routes = Routes::load(cx)?;
            let credential = Credential::resolve(cx, &routes, routes.find(cx, &target)?, &target)?;
            cli::print(protocol::reply(
                credential.into_headers(cx)?.as_ref(),
                cx.now(),
            ))
        }
        Command::ExplainUri { uri, online } => explain::run(cx, &Routes::load(cx)?, uri, online),
        Command::PrintBazelrc => cli::print(Routes::load(cx)?.bazelrc()),
    }
}
