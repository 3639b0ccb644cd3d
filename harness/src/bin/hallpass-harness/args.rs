//! The command-line arguments and their parsers.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, ValueEnum};
use hallpass_harness::{Endpoint, Fault, GrpcCode, Identity, names};

/// Try Bazel and Terraform wiring against strict mocks of Google, GitHub, Kubernetes and a remote
/// cache, with no cloud account.
#[derive(Parser)]
#[command(name = "hallpass-harness", version)]
pub(crate) enum Cli {
    /// Run a command against the mocks, and exit with its status
    Run {
        #[command(flatten)]
        options: Options,
        /// The command and its arguments
        #[arg(required = true, trailing_var_arg = true)]
        command: Vec<OsString>,
    },
    /// Print the environment to export, and serve until interrupted
    Serve {
        #[command(flatten)]
        options: Options,
    },
    /// Stand in for Bazel: print a file in upper case, by way of a remote cache
    Build(Build),
}

/// The flags are spelt as Bazel spells them.
#[derive(Args)]
#[command(rename_all = "snake_case")]
pub(crate) struct Build {
    /// The cache, or the gate in front of it [default: $HALLPASS_HARNESS_CELL]
    #[arg(long, value_name = "URL")]
    pub(crate) remote_cache: Option<String>,
    /// The instance name
    #[arg(long, value_name = "NAME", default_value = names::WEB_TENANT)]
    pub(crate) remote_instance_name: String,
    /// The program to ask for headers
    #[arg(long, value_name = "PROGRAM", default_value = "bazel-credhelper")]
    pub(crate) credential_helper: PathBuf,
    /// The action's one input, a text file
    pub(crate) file: PathBuf,
}

#[derive(Args)]
pub(crate) struct Options {
    /// Who the command is
    #[arg(long = "as", value_name = "IDENTITY", default_value = "developer")]
    pub(crate) identity: Identity,
    /// The longest life of a Google token or an exchanged cell token, such as 20s
    #[arg(long, value_name = "DURATION", value_parser = ttl)]
    pub(crate) token_ttl: Option<Duration>,
    /// Fail an endpoint's first COUNT calls, or all of them, such as iam=503x2
    ///
    /// STATUS is 400 to 599, or html, cut-off, disconnect, redirect, oversized or silence. For
    /// a gRPC service it may also be a code, such as cas=resource-exhausted.
    #[arg(long, value_name = "ENDPOINT=STATUS[xCOUNT]", value_parser = failure)]
    pub(crate) fail: Vec<Failure>,
    /// Add this time to every call to an endpoint, such as storage=80ms
    #[arg(long, value_name = "ENDPOINT=DURATION", value_parser = delay)]
    pub(crate) delay: Vec<(Endpoint, Duration)>,
    /// Append a line of JSON for each HTTP call to this file
    #[arg(long, value_name = "FILE")]
    pub(crate) log: Option<PathBuf>,
    /// Append the cell's audit rows to this file
    #[arg(long, value_name = "FILE")]
    pub(crate) audit_log: Option<PathBuf>,
    /// Add a service account that the developers may impersonate
    #[arg(long, value_name = "EMAIL", value_parser = email)]
    pub(crate) service_account: Vec<String>,
    /// Add a secret that the service accounts may read
    #[arg(long, value_name = "PROJECT/NAME=FILE", value_parser = upload)]
    pub(crate) secret: Vec<Upload>,
    /// Add an object to Cloud Storage
    #[arg(long, value_name = "BUCKET/NAME=FILE", value_parser = object)]
    pub(crate) object: Vec<Upload>,
    /// Put your own cache or executor behind a tenant, such as spoke-web=grpc://127.0.0.1:9091
    #[arg(long, value_name = "TENANT=URL", value_parser = upstream)]
    pub(crate) upstream: Vec<(String, String)>,
}

#[derive(Clone)]
pub(crate) struct Failure {
    pub(crate) endpoint: Endpoint,
    pub(crate) fault: Fault,
    pub(crate) count: Option<u32>,
}

/// A file's contents, to store as `name` in a project or a bucket.
#[derive(Clone)]
pub(crate) struct Upload {
    pub(crate) place: String,
    pub(crate) name: String,
    pub(crate) file: PathBuf,
}

/// The name that a value has on the command line.
pub(crate) fn name(value: &impl ValueEnum) -> String {
    value
        .to_possible_value()
        .map(|value| value.get_name().to_owned())
        .unwrap_or_default()
}

fn ttl(text: &str) -> Result<Duration, &'static str> {
    let ttl = text
        .parse()
        .map(Duration::from_secs)
        .ok()
        .or_else(|| humantime::parse_duration(text).ok());
    ttl.filter(|ttl| ttl.as_secs() > 0)
        .ok_or("give a second or more, such as 20s or 5m")
}

fn endpoint(text: &str) -> Result<Endpoint, String> {
    Endpoint::from_str(text, true).map_err(|_| {
        let names: Vec<_> = Endpoint::value_variants().iter().map(name).collect();
        format!("the endpoints are {}", names.join(", "))
    })
}

fn delay(text: &str) -> Result<(Endpoint, Duration), String> {
    let (name, time) = split(text, '=').ok_or("write it like storage=80ms")?;
    let time = humantime::parse_duration(time)
        .map_err(|_| "give a time with its unit, such as 80ms or 2s")?;
    Ok((endpoint(name)?, time))
}

fn failure(text: &str) -> Result<Failure, String> {
    let (endpoint, rest) = text
        .split_once('=')
        .ok_or("write it like iam=503 or token=429x2")?;
    let endpoint = self::endpoint(endpoint)?;
    let (fault, count) = rest
        .rsplit_once('x')
        .filter(|(_, count)| !count.starts_with(char::is_alphabetic))
        .map_or((rest, None), |(fault, count)| (fault, Some(count)));
    let count = count.map(|count| {
        count
            .parse()
            .ok()
            .filter(|count| *count > 0)
            .ok_or("the count is 1 or more")
    });
    let fault = match (fault, fault.parse()) {
        (_, Ok(status @ 400..=599)) => Fault::Status(status),
        ("html", _) => Fault::Html(502),
        ("cut-off", _) => Fault::CutOff,
        ("disconnect", _) => Fault::Disconnect,
        ("redirect", _) => Fault::Redirect,
        ("oversized", _) => Fault::Oversized,
        ("silence", _) => Fault::Silence,
        _ if endpoint.is_grpc() => Fault::Grpc(grpc_code(fault).ok_or(
            "the status is a gRPC code such as unavailable, 400 to 599, html, cut-off, disconnect, redirect, oversized or silence",
        )?),
        _ => Err(
            "the status is 400 to 599, html, cut-off, disconnect, redirect, oversized or silence",
        )?,
    };
    Ok(Failure {
        endpoint,
        fault,
        count: count.transpose()?,
    })
}

/// The failure that `name` stands for, in any case and with `-` or `_`.
fn grpc_code(name: &str) -> Option<GrpcCode> {
    let name = name.replace(['-', '_'], "");
    (1..=16)
        .map(GrpcCode::from_i32)
        .find(|code| format!("{code:?}").eq_ignore_ascii_case(&name))
}

fn email(text: &str) -> Result<String, &'static str> {
    let parts =
        split(text, '@').ok_or("give an email, such as terraform@PROJECT.iam.gserviceaccount.com");
    parts.map(|_| text.to_owned())
}

fn upload(text: &str) -> Result<Upload, &'static str> {
    let parts = split(text, '=').and_then(|(path, file)| Some((split(path, '/')?, file)));
    let ((place, name), file) = parts.ok_or("give all three parts")?;
    Ok(Upload {
        place: place.to_owned(),
        name: name.to_owned(),
        file: file.into(),
    })
}

fn object(text: &str) -> Result<Upload, &'static str> {
    let object = upload(text)?;
    if names::is_bucket(&object.place) {
        Ok(object)
    } else {
        Err(
            "a bucket's name is 3 to 63 of a-z, 0-9, `-`, `_` and `.`, and starts and ends with a letter or digit",
        )
    }
}

fn upstream(text: &str) -> Result<(String, String), &'static str> {
    let (tenant, url) = split(text, '=').ok_or("write it like spoke-web=grpc://127.0.0.1:9091")?;
    Ok((tenant.to_owned(), url.to_owned()))
}

/// Splits text into two parts, neither of which may be empty.
fn split(text: &str, at: char) -> Option<(&str, &str)> {
    text.split_once(at)
        .filter(|(first, second)| !first.is_empty() && !second.is_empty())
}
