//! The command line.

mod check;
mod explain;
mod explain_subject;
mod init;
mod output;
mod probe;
mod serve;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use hallpass_core::Context;
use hallpass_core::internal::cli;

use crate::config::DEFAULT_FILE;

/// Per-tenant authorization and token exchange in front of a Bazel remote cache or executor
#[derive(Parser)]
#[command(name = "reapi-gate", version)]
struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write a first gate.toml and a signing key in this folder, and replace neither
    Init(init::Arguments),
    /// Serve gRPC and HTTP. A changed file or SIGHUP reloads the config and reopens the audit log; SIGTERM drains
    Serve {
        /// The gate's config
        #[arg(long, value_name = "FILE", default_value = DEFAULT_FILE)]
        config: PathBuf,
    },
    /// Check a config and the files that it names
    Check {
        /// The gate's config
        #[arg(long, value_name = "FILE", default_value = DEFAULT_FILE)]
        config: PathBuf,
        /// Also fetch keys, and write a random action to each upstream to see that no other tenant finds it
        #[arg(long)]
        probe: bool,
    },
    /// Write a new signing key
    Keygen {
        /// The file to create
        #[arg(long, value_name = "FILE")]
        output: PathBuf,
    },
    /// Say what the gate would do with the token on stdin: in a call, or for a job's or a developer's own, at the exchange
    Explain {
        /// The gate's config
        #[arg(long, value_name = "FILE", default_value = DEFAULT_FILE)]
        config: PathBuf,
        /// The method, such as GetActionResult or ByteStream.Write
        #[arg(long, value_name = "NAME")]
        rpc: Option<String>,
        /// The instance name; empty means `default`
        #[arg(long, value_name = "NAME", default_value = "")]
        instance: String,
        /// The tenant to ask the exchange for, when the caller has several
        #[arg(long, value_name = "NAME")]
        tenant: Option<String>,
    },
}

/// Runs the `reapi-gate` command.
pub fn main() -> ExitCode {
    let args: Args = cli::parse(2);
    let cx = Context::from_process();
    let result = match args.command {
        Command::Init(arguments) => init::run(&cx, &arguments),
        Command::Serve { config } => serve::run(&cx, &config),
        Command::Check { config, probe } => check::run(&cx, &config, probe),
        Command::Keygen { output } => crate::exchange::generate_signing_key(&output),
        Command::Explain {
            config,
            rpc,
            instance,
            tenant,
        } => explain::run(&cx, &config, rpc.as_deref(), &instance, tenant.as_deref()),
    };
    cli::finish("reapi-gate", result)
}
