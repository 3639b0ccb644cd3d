//! The `login` command. It logs in with the browser if there is an OAuth client, and otherwise uses
//! credentials that already exist.

use std::io::{self, IsTerminal};

use hallpass_core::google::{self, BrowserLogin, Credentials, Flow, OAuthClient, Options};
use hallpass_core::internal::cli::say;
use hallpass_core::{Context, Error, ErrorKind, Result, Secret, program};

use crate::args::Login;

const CREATE_A_CLIENT: &str = "create an OAuth client of the type \"Desktop app\" at \
    https://console.cloud.google.com/auth/clients and pass its file with --client-file";

pub(crate) fn run(cx: &Context, args: &Login) -> Result<()> {
    let options = args.identity.options(&args.scopes.list)?;
    let credentials = match options.flow {
        None | Some(Flow::Interactive) => match client(cx, args)? {
            Some(client) => with_browser(cx, args, client, &options)?,
            None if options.flow.is_some() => {
                return Err(Error::invalid(
                    "a browser login needs an OAuth client",
                    CREATE_A_CLIENT,
                ));
            }
            None => without_client(cx, args, &options)?,
        },
        Some(_) => google::log_in_with(cx, &options)?,
    };
    report(cx, &credentials)
}

fn client(cx: &Context, args: &Login) -> Result<Option<OAuthClient>> {
    match (&args.client_id, &args.client_file) {
        (Some(id), _) => Ok(Some(OAuthClient::new(
            id,
            args.client_secret.as_ref().map(Secret::new),
        ))),
        (None, Some(path)) => OAuthClient::from_file(path).map(Some),
        (None, None) => OAuthClient::configured(cx),
    }
}

fn with_browser(
    cx: &Context,
    args: &Login,
    client: OAuthClient,
    options: &Options,
) -> Result<Credentials> {
    let login = BrowserLogin::start(cx, client, options)?;
    say("Log in at this link:");
    say(login.url());
    if args.no_browser || !login.open_browser() {
        say(
            "If your browser is on another machine, paste here the 127.0.0.1 address that it ends at.",
        );
        login.accept_pasted(io::stdin());
    }
    login.finish(args.timeout)
}

/// Uses existing credentials. If there are none that work, it offers to run gcloud's login.
fn without_client(cx: &Context, args: &Login, options: &Options) -> Result<Credentials> {
    match google::log_in_with(cx, options) {
        Err(error) if needs_login(&error) && offer_gcloud(cx, args)? => {
            // Choose gcloud's account explicitly. Its expired application default credentials would
            // otherwise still be detected first.
            let mut options = options.clone();
            if error.kind() != ErrorKind::NotAuthenticated {
                options.flow = Some(Flow::Gcloud);
            }
            google::log_in_with(cx, &options)
        }
        Err(error) if error.kind() == ErrorKind::NotAuthenticated => Err(Error::new(
            ErrorKind::NotAuthenticated,
            "not authenticated: there is no OAuth client to log in with, and no gcloud login to adopt",
            format!("run `gcloud auth login`, or {CREATE_A_CLIENT}"),
        )),
        other => other,
    }
}

fn needs_login(error: &Error) -> bool {
    use ErrorKind::{Expired, NotAuthenticated, ReauthenticationNeeded};
    matches!(
        error.kind(),
        NotAuthenticated | Expired | ReauthenticationNeeded
    )
}

/// Runs gcloud's login if gcloud is installed and the user agrees. Returns whether it ran.
fn offer_gcloud(cx: &Context, args: &Login) -> Result<bool> {
    let Some(gcloud) = program::find(cx, "gcloud").filter(|_| io::stdin().is_terminal()) else {
        return Ok(false);
    };
    say("No OAuth client is configured. Log in with `gcloud auth login` instead? [Y/n]");
    let mut answer = String::new();
    let answered = io::stdin()
        .read_line(&mut answer)
        .is_ok_and(|length| length > 0);
    if !answered || !matches!(answer.trim().to_lowercase().as_str(), "" | "y" | "yes") {
        return Err(Error::new(
            ErrorKind::Cancelled,
            "cancelled",
            CREATE_A_CLIENT,
        ));
    }
    let mut command = std::process::Command::new(gcloud);
    command
        .args(["auth", "login"])
        .args(args.no_browser.then_some("--no-launch-browser"));
    match command.stdout(io::stderr()).status() {
        Ok(status) if status.success() => Ok(true),
        _ => Err(Error::new(
            ErrorKind::Cancelled,
            "cancelled: `gcloud auth login` didn't finish",
            "run it again",
        )),
    }
}

/// Tells the user who is now logged in, and warns if other credentials take precedence.
fn report(cx: &Context, credentials: &Credentials) -> Result<()> {
    let status = credentials
        .status()
        .map_err(|error| error.during("the login is stored, but gives no token yet"))?;
    let who = status
        .claims
        .email
        .unwrap_or_else(|| format!("a {} identity", status.identity_type));
    let how = match status.storage {
        Some(storage) => format!("The login is kept in {storage}."),
        None => format!("This uses the existing {} credentials.", status.flow),
    };
    say(format_args!("Logged in as {who}. {how}"));
    if let Some(target) = status.impersonating.last() {
        say(format_args!("Tokens will be for {target}."));
    }
    let detected = Credentials::resolve(cx, &Options::default())?.flow();
    if detected != status.flow {
        say(format_args!(
            "gcp-auth: warning: the {detected} flow comes first here; log in with `--flow {}` to override it",
            status.flow
        ));
    }
    Ok(())
}
