//! `gh-oidc-exchange`: a CI step that trades a GitHub job's OIDC token for a remote cache token.

mod runner;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};
use hallpass_core::cell::{Cell, CellClaims, CellSource};
use hallpass_core::internal::{cli, files};
use hallpass_core::{Context, Freshness, Result};
use runner::EnvFile;
use url::Url;

/// The job can't renew this token, so a cached one is used only if nearly all of its hour is left.
const FRESHNESS: Freshness = Freshness::ValidFor(std::time::Duration::from_secs(55 * 60));

/// Exchanges this GitHub Actions job's OIDC token for a remote cache token
#[derive(Parser)]
#[command(name = "gh-oidc-exchange", version)]
struct Cli {
    /// The cell, or its token exchange [default: $GF_REAPI_EXCHANGE_URL]
    #[arg(long)]
    url: Option<Url>,
    /// The tenant, when the repository has several [default: $GF_REAPI_TENANT]
    #[arg(long)]
    tenant: Option<String>,
    /// The cell's audience [default: $GF_REAPI_AUDIENCE, else the gate's URL if the gate accepts it, else gf-reapi-cell.gf-rbe.svc]
    #[arg(long)]
    audience: Option<String>,
    /// Write the token to this private file instead of printing it
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Set this variable to the token for the job's later steps instead of printing it
    #[arg(long, value_name = "NAME")]
    github_env: Option<String>,
    /// The format of what is printed
    #[arg(short = 'o', long, value_enum, default_value = "text")]
    format: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

fn main() -> ExitCode {
    cli::finish(
        "gh-oidc-exchange",
        run(&Context::from_process(), cli::parse(2)),
    )
}

fn run(cx: &Context, args: Cli) -> Result<()> {
    let env_file = args
        .github_env
        .map(|name| EnvFile::new(cx, name))
        .transpose()?;
    let cell = Cell {
        exchange_url: args.url,
        tenant: args.tenant,
        audience: args.audience,
    };
    let token = CellSource::github(cx, &cell)?.token_with(cx, FRESHNESS)?;
    let secret = token.secret().expose();

    let stored = args.output.is_some() || env_file.is_some();
    match args.format {
        Format::Text if stored => cli::print(runner::mask(&token))?,
        // The runner reads commands on stderr too, and stdout must stay JSON.
        Format::Json if stored => cli::say(runner::mask(&token)),
        _ => {}
    }
    if let Some(path) = &args.output {
        files::write_unshared(path, secret.as_bytes())?;
    }
    if let Some(env_file) = env_file {
        env_file.set(&token)?;
    }
    match args.format {
        Format::Text if stored => Ok(()),
        Format::Text => cli::print(secret),
        Format::Json => {
            let CellClaims { tenant, scopes, .. } = CellClaims::of(&token)?;
            let mut report = serde_json::json!({"tenant": tenant, "scopes": scopes, "expires_at": token.expires_at()});
            if !stored {
                report["access_token"] = secret.into();
            }
            cli::print(report)
        }
    }
}
