//! `bazel-credhelper`: Bazel's `--credential_helper`.

mod bazelrc;
mod credential;
mod explain;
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

/// Gives Bazel short-lived tokens for remote caches, Cloud Storage and Artifact Registry
#[derive(Parser)]
#[command(name = PROGRAM, version)]
enum Command {
    /// Point this workspace at a cell, for `bazel build --config=remote`
    Setup(setup::Arguments),
    /// Answer one request of Bazel's, which comes as JSON on stdin
    Get,
    /// Show the route, the source and the token's rights for a URI, but never the token
    ExplainUri {
        /// As Bazel would ask for it, or as in --remote_cache
        uri: String,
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
    let cx = Context::from_process().with_deadline(TIME_LIMIT);
    cli::finish(PROGRAM, run(&cx, &command))
}

fn run(cx: &Context, command: &Command) -> Result<()> {
    match command {
        Command::Setup(arguments) => setup::run(cx, arguments),
        Command::Get => {
            let target = Target::parse(&protocol::read_uri(std::io::stdin().lock())?)?;
            let routes = Routes::load(cx)?;
            let credential = Credential::resolve(cx, &routes.find(cx, &target)?.source, &target)?;
            cli::print(protocol::reply(credential.grant(cx)?.as_ref(), cx.now()))
        }
        Command::ExplainUri { uri } => explain::run(cx, &Routes::load(cx)?, &Target::parse(uri)?),
        Command::PrintBazelrc => cli::print(Routes::load(cx)?.bazelrc()),
    }
}
