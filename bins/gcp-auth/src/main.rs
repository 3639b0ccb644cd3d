//! `gcp-auth`: Google Cloud tokens from every credential flow.

mod args;
mod login;
mod status;

use std::process::ExitCode;
use std::time::Duration;

use args::{Cli, Command, Format};
use hallpass_core::google::{self, Credentials};
use hallpass_core::internal::cli;
use hallpass_core::{Context, Freshness, Result, Token};

fn main() -> ExitCode {
    let Cli { command } = cli::parse(2);
    cli::finish("gcp-auth", run(&Context::from_process(), command))
}

fn run(cx: &Context, command: Command) -> Result<()> {
    match command {
        Command::Login(login) => login::run(cx, &login),
        Command::Token {
            identity,
            scopes,
            min_valid_for,
            force_refresh,
            output,
        } => {
            let credentials = Credentials::resolve(cx, &identity.options(&scopes.list)?)?;
            let token = match (force_refresh, min_valid_for) {
                (true, _) => credentials.token_with(Freshness::New)?,
                (false, Some(margin)) => credentials.token_with(Freshness::ValidFor(margin))?,
                (false, None) => credentials.token()?,
            };
            if let Some(wanted) = min_valid_for {
                warn_if_short(token.time_left(cx.now()), wanted);
            }
            print_token("access_token", &token, output.format)
        }
        Command::IdToken {
            identity,
            audience,
            output,
        } => {
            let token =
                Credentials::resolve(cx, &identity.options(&[])?)?.id_token(audience.as_deref())?;
            print_token("id_token", &token, output.format)
        }
        Command::Status { identity, output } => {
            let status = Credentials::resolve(cx, &identity.options(&[])?)?.status()?;
            cli::print(match output.format {
                Format::Text => status::describe(&status),
                Format::Json => format!("{:#}", serde_json::json!(status)),
            })
        }
        Command::Logout => log_out(cx),
    }
}

fn print_token(field: &str, token: &Token, format: Format) -> Result<()> {
    let secret = token.secret().expose();
    match format {
        Format::Text => cli::print(secret),
        Format::Json => cli::print(serde_json::json!({
            field: secret,
            "token_type": "Bearer",
            "expires_at": token.expires_at(),
        })),
    }
}

/// Warns if even a new token doesn't last as long as `--min-valid-for` asks.
fn warn_if_short(left: Option<Duration>, wanted: Duration) {
    let reason = match left {
        Some(left) if left >= wanted => return,
        Some(left) => format!("its newest token has {} s left", left.as_secs()),
        None => "it didn't say when its token expires".to_owned(),
    };
    let wanted = humantime::format_duration(wanted);
    cli::say(format_args!(
        "gcp-auth: warning: the issuer can't meet --min-valid-for {wanted}: {reason}"
    ));
}

fn log_out(cx: &Context) -> Result<()> {
    let outcome = google::log_out(cx)?;
    if let Some(failure) = outcome.failure {
        return Err(failure
            .during("logged out here, but the refresh token may still work")
            .with_next_step(
                "remove the app's access at https://myaccount.google.com/connections",
            ));
    }
    cli::say(match outcome.had_login {
        true => "Logged out, and cleared cached tokens.",
        false => "No login was stored. Cleared cached tokens.",
    });
    Ok(())
}
