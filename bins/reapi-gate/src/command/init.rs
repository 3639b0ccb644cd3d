//! `reapi-gate init`: writes a first config and a signing key, and prints the next commands.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::Path;

use hallpass_core::internal::{cli, files, http};
use hallpass_core::{Context, Error, Result};
use url::{Host, Url};

use crate::config::{Config, DEFAULT_FILE};
use crate::exchange::{SigningKey, generate_signing_key};
use crate::policy::Tenant;

const KEY_FILE: &str = "signing-key.pem";
/// The port to listen on when the URL has none, since 443 needs privileges.
const USUAL_PORT: u16 = 8980;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The address at which builds reach the gate, such as https://cache.example.com
    #[arg(long)]
    url: String,
    /// The GitHub repository whose jobs use the cache
    #[arg(long, value_name = "OWNER/NAME")]
    github: String,
    /// That repository's id, which `gh api repos/OWNER/NAME --jq .id` prints
    #[arg(long, value_name = "NUMBER")]
    repository_id: u64,
    /// The tenant [default: the repository's name]
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
    /// Where the gate keeps the cache: a folder, gs://BUCKET/PREFIX, s3://BUCKET/PREFIX or a WebDAV URL [default: cache/TENANT]
    #[arg(long, value_name = "PLACE")]
    store: Option<String>,
    /// A cache server to put the gate in front of, such as grpc://10.0.0.5:9092
    #[arg(long, value_name = "URL", conflicts_with = "store")]
    upstream: Option<String>,
}

pub(super) fn run(cx: &Context, arguments: &Arguments) -> Result<()> {
    let (config_path, key_path) = (Path::new(DEFAULT_FILE), Path::new(KEY_FILE));
    let url = gate_url(&arguments.url)?;
    let repository = repository(&arguments.github)?;
    let tenant = tenant(arguments.tenant.as_deref(), repository)?;
    let tenant = tenant.short_name().unwrap_or(tenant.as_str());
    let text = config_text(arguments, &url, repository, tenant);
    // Everything else has been checked above, so only the store or the upstream can be wrong.
    Config::from_text(cx, &text, config_path).map_err(|error| {
        (error.during("nothing was written")).with_next_step("correct --store or --upstream")
    })?;

    // Tokens may depend on a key that is already there, so the new config uses it.
    let has_key = key_path.symlink_metadata().is_ok();
    if has_key {
        SigningKey::read(key_path).map_err(|error| error.with_next_step("move it away"))?;
    }
    write_new(config_path, &text)?;
    if !has_key {
        generate_signing_key(key_path).inspect_err(|_| drop(files::remove(config_path)))?;
    }

    let origin = url.origin().ascii_serialization();
    cli::print(format_args!("Wrote {DEFAULT_FILE}."))?;
    cli::print(format_args!(
        "{} {KEY_FILE}. Keep it secret: whoever has it can write to the cache.",
        if has_key { "Kept" } else { "Wrote" }
    ))?;
    if url.scheme() == "https" {
        cli::print(format_args!(
            "For {origin} to reach the gate, set up TLS as the top of {DEFAULT_FILE} describes."
        ))?;
    } else if !http::is_loopback(&url) {
        cli::say(
            "warning: this URL has no TLS, so clients send no token unless its host is in HALLPASS_ALLOW_HTTP",
        );
    }
    cli::print(format_args!(
        "\nStart the gate:\n  reapi-gate serve\n\
         Then, in a checkout of {repository}:\n  bazel-credhelper setup {} --tenant {tenant}",
        origin.replacen("http", "grpc", 1)
    ))
}

/// Parses the gate's HTTP URL. The gate's gRPC URL and a bare host name are accepted too.
fn gate_url(text: &str) -> Result<Url> {
    let (scheme, rest) = (text.trim().split_once("://")).unwrap_or(("https", text.trim()));
    let scheme = scheme.to_ascii_lowercase().replace("grpc", "http");
    let is_origin = |url: &Url| url.as_str() == format!("{}/", url.origin().ascii_serialization());
    let url = Url::parse(&format!("{scheme}://{rest}")).ok();
    // The text isn't shown, since it may hold a password.
    url.filter(|url| matches!(url.scheme(), "http" | "https") && url.port() != Some(0))
        .filter(is_origin)
        .ok_or_else(|| {
            Error::invalid(
                "--url is not the address of a gate",
                "give it as https://HOST or https://HOST:PORT, with no path",
            )
        })
}

fn repository(text: &str) -> Result<&str> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    let is_name = |part: &str| !part.is_empty() && part.bytes().all(allowed);
    match text.trim().split_once('/') {
        Some((owner, name)) if is_name(owner) && is_name(name) => Ok(text.trim()),
        _ => Err(Error::invalid(
            "--github is not a repository's name",
            "give it as OWNER/NAME",
        )),
    }
}

/// The tenant that `--tenant` names. Without that flag, it is the repository's name, adapted to the
/// rules for tenant names.
fn tenant(asked: Option<&str>, repository: &str) -> Result<Tenant> {
    let next_step = format!("give --tenant a name of {}", Tenant::CONFIG_FORM);
    if let Some(name) = asked {
        return Tenant::from_config(name.trim())
            .filter(|tenant| !tenant.is_system())
            .ok_or_else(|| {
                Error::invalid("--tenant is not a name that a team can have", next_step)
            });
    }
    let name = repository.rsplit('/').next().unwrap_or(repository);
    let name = name.to_ascii_lowercase().replace(['_', '.'], "-");
    let name = name.trim_matches('-');
    Tenant::parse(&format!(
        "spoke-{}",
        name.strip_prefix("spoke-").unwrap_or(name)
    ))
    .ok_or_else(|| {
        Error::invalid(
            format!("a tenant can't be named after {repository}"),
            next_step,
        )
    })
}

fn config_text(arguments: &Arguments, url: &Url, repository: &str, tenant: &str) -> String {
    // A JSON string is also a TOML string.
    let quoted = |text: &str| serde_json::Value::from(text).to_string();
    let backend = match (&arguments.upstream, &arguments.store) {
        (Some(upstream), _) => format!("upstream = {}", quoted(upstream)),
        (None, Some(store)) => format!("store = {}", quoted(store)),
        (None, None) => format!("store = \"cache/{tenant}\""),
    };
    let (listen_comment, listen) = listen_address(url);
    format!(
        include_str!("init.toml.in"),
        listen_comment = listen_comment,
        listen = quoted(&listen),
        tenant = tenant,
        backend = backend,
        url = quoted(&url.origin().ascii_serialization()),
        signing_key = KEY_FILE,
        repository = quoted(repository),
        repository_id = arguments.repository_id,
    )
}

/// Returns a comment for the config's `listen` key, and that key's value. A gate that is meant to
/// have TLS listens only on loopback, until its operator has given it a certificate or put it
/// behind a proxy.
fn listen_address(url: &Url) -> (&'static str, String) {
    if url.scheme() == "https" {
        let comment = "\n\
            # Callers need TLS. Either end it at a proxy that speaks HTTP/2 to this address, or listen on\n\
            # 0.0.0.0 at the URL's port and give the gate a certificate:\n\
            # tls = { cert_file = \"tls.crt\", key_file = \"tls.key\" }";
        let port = url.port().unwrap_or(USUAL_PORT);
        return (comment, format!("127.0.0.1:{port}"));
    }
    let host = match url.host() {
        Some(Host::Domain(_)) if http::is_loopback(url) => "127.0.0.1".to_owned(),
        Some(address) if http::is_loopback(url) => address.to_string(),
        _ => "0.0.0.0".to_owned(),
    };
    ("", format!("{host}:{}", url.port().unwrap_or(80)))
}

/// Creates `path` whole or not at all, and never replaces a file.
fn write_new(path: &Path, text: &str) -> Result<()> {
    let created = OpenOptions::new().write(true).create_new(true).open(path);
    let mut file = created.map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => Error::invalid(
            format!("{} already exists", path.display()),
            "edit it, or run this in another folder",
        ),
        _ => files::unwritable(path, &error),
    })?;
    file.write_all(text.as_bytes()).map_err(|error| {
        let _ = files::remove(path);
        files::unwritable(path, &error)
    })
}
