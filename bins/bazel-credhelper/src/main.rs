//! `bazel-credhelper`: Bazel's `--credential_helper`.

mod bazelrc;
mod certificates;
mod credential;
mod decision;
mod download;
mod explain;
mod headers;
mod hosts;
mod login;
mod netrc;
mod online;
mod own_program;
mod protocol;
mod quoting;
mod routes;
mod scopes;
mod setup;
mod target;
mod workspace;

use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use hallpass_core::internal::cli;
use hallpass_core::{Context, Result};
use own_program::PROGRAM;
use routes::Routes;
use target::Target;

/// Bazel kills a helper after 10 s and discards its output, so the helper must give up sooner.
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
    // Bazel runs `get` in every build, so that case skips building the argument parser.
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
        // Bazel starts a helper for each URL. Outages are remembered, so that each of those
        // processes doesn't wait for a service that is down.
        Command::Get => get(&cx.remembering_outages()),
        Command::ExplainUri { uri, online } => explain::run(cx, &Routes::load(cx)?, uri, online),
        Command::PrintBazelrc => scopes::print(&Routes::load(cx)?),
    }
}

fn get(cx: &Context) -> Result<()> {
    let target = Target::parse(&protocol::read_uri(std::io::stdin().lock())?)?;
    let routes = Routes::load(cx)?;
    let (_, credential) = credential::find(cx, &routes, &target)?;
    let headers = credential?.into_headers(cx, &routes, &target)?;
    cli::print(protocol::reply(headers.as_ref(), cx.now()))
}
