//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueEnum};
use hallpass_core::Result;
use hallpass_core::google::Options;

/// Google Cloud tokens from a login, a key, federation, gcloud or the metadata server
#[derive(Parser)]
#[command(name = "gcp-auth", version)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Log in, and remember the flow and the account to impersonate
    Login(Login),
    /// Print an access token
    Token {
        #[command(flatten)]
        identity: IdentityFlags,
        #[command(flatten)]
        scopes: Scopes,
        /// Mint a new token unless the cached one lasts this long [default: 3m]
        #[arg(long, value_name = "DURATION", value_parser = duration)]
        min_valid_for: Option<Duration>,
        /// Mint a new token even if a good one is cached
        #[arg(long)]
        force_refresh: bool,
        #[command(flatten)]
        output: Output,
    },
    /// Print an OpenID Connect ID token
    IdToken {
        #[command(flatten)]
        identity: IdentityFlags,
        /// Who the token is for; a service account's token needs this
        #[arg(long)]
        audience: Option<String>,
        #[command(flatten)]
        output: Output,
    },
    /// Show which credentials are in use, and why
    Status {
        #[command(flatten)]
        identity: IdentityFlags,
        #[command(flatten)]
        output: Output,
    },
    /// Revoke the stored login and clear cached tokens; gcloud's login is left alone
    Logout,
}

#[derive(Args)]
pub(crate) struct Login {
    #[command(flatten)]
    pub(crate) identity: IdentityFlags,
    #[command(flatten)]
    pub(crate) scopes: Scopes,
    /// The id of your Desktop OAuth client
    #[arg(long, value_name = "ID")]
    pub(crate) client_id: Option<String>,
    /// That client's secret
    #[arg(long, value_name = "SECRET", requires = "client_id")]
    pub(crate) client_secret: Option<String>,
    /// The client's JSON file, as Google's console downloads it
    #[arg(long, value_name = "FILE", conflicts_with = "client_id")]
    pub(crate) client_file: Option<PathBuf>,
    /// Only print the link, and also take the address that the browser ends at on stdin
    #[arg(long)]
    pub(crate) no_browser: bool,
    /// How long to wait for the browser
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = duration)]
    pub(crate) timeout: Duration,
}

/// The flags that choose an identity. They are parsed later, so that an invalid value gets the
/// library's one-line error.
#[derive(Args)]
pub(crate) struct IdentityFlags {
    /// workload-identity, service-principal, interactive, gcloud-adc, gcloud or metadata
    #[arg(long)]
    flow: Option<String>,
    /// Act as this service account; in a list, the last is the target and the rest are delegates
    #[arg(long, value_name = "A[,B]")]
    impersonate_service_account: Option<String>,
}

#[derive(Args)]
pub(crate) struct Scopes {
    /// An OAuth scope, as a URL or a short name such as cloud-platform; may be repeated
    #[arg(long = "scope", value_name = "SCOPE")]
    pub(crate) list: Vec<String>,
}

#[derive(Args)]
pub(crate) struct Output {
    /// The format of the result
    #[arg(short = 'o', long = "output", value_enum, default_value = "text")]
    pub(crate) format: Format,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Format {
    Text,
    Json,
}

impl IdentityFlags {
    pub(crate) fn options(&self, scopes: &[String]) -> Result<Options> {
        let mut options = Options::default();
        options.flow = self.flow.as_deref().map(str::parse).transpose()?;
        options.impersonate = self
            .impersonate_service_account
            .as_deref()
            .map(str::parse)
            .transpose()?;
        options.scopes = scopes.to_vec();
        Ok(options)
    }
}

/// `5m`, `1h 30m`, or a bare number of seconds.
fn duration(text: &str) -> std::result::Result<Duration, humantime::DurationError> {
    text.parse()
        .map(Duration::from_secs)
        .or_else(|_| humantime::parse_duration(text))
}
