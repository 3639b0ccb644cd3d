//! Finds a registry's login in the files of Docker and podman, which have the same format.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use hallpass_core::cache::ExpiringSecret;
use hallpass_core::internal::{lenient, parse, text};
use hallpass_core::program::Output;
use hallpass_core::tool::Tool;
use hallpass_core::{Context, Error, ErrorKind, Result, Secret, home, redact};
use serde::Deserialize;

use super::login::Login;
use crate::hosts::registry::{DOCKER_HUB, canonical};

/// The environment variable that holds the contents of a Docker config file. GitLab's runners use
/// it.
const AUTH_CONFIG: &str = "DOCKER_AUTH_CONFIG";
/// The name under which Docker keeps the login for Docker Hub.
const DOCKER_HUB_KEY: &str = "https://index.docker.io/v1/";
/// The user's name that a credential helper gives when its secret is an identity token.
const TOKEN_USER: &str = "<token>";

/// A login, with the registry that it is for and where it was found.
pub(super) struct Found {
    pub(super) login: Login,
    /// The canonical name of the registry.
    pub(super) registry: String,
    /// The file or the credential helper that had it.
    pub(super) place: String,
}

/// The program that a file belongs to. They differ on a key such as `quay.io/team`: podman uses
/// it for that namespace only, and Docker for the whole registry.
#[derive(Clone, Copy, PartialEq)]
enum Program {
    Docker,
    Podman,
}

/// The image to be pulled.
struct Image<'a> {
    /// The registry's canonical name.
    registry: String,
    repository: &'a str,
}

/// A `config.json` or an `auth.json`.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Config {
    auths: Option<BTreeMap<String, Stored>>,
    cred_helpers: Option<BTreeMap<String, String>>,
    #[serde(deserialize_with = "lenient::optional_text")]
    creds_store: Option<String>,
}

/// An entry of `auths`.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Stored {
    #[serde(deserialize_with = "lenient::optional_secret")]
    auth: Option<Secret>,
    #[serde(deserialize_with = "lenient::optional_text")]
    username: Option<String>,
    password: Option<Secret>,
    #[serde(deserialize_with = "lenient::optional_secret")]
    identitytoken: Option<Secret>,
    #[serde(deserialize_with = "lenient::optional_secret")]
    registrytoken: Option<Secret>,
}

/// What a credential helper prints.
#[derive(Default, Deserialize)]
#[serde(default)]
struct HelperOutput {
    #[serde(rename = "Username", deserialize_with = "lenient::optional_text")]
    user: Option<String>,
    #[serde(rename = "Secret")]
    secret: Option<Secret>,
}

/// The login for `repository` on `registry`, which is a host with an optional port. A file or a
/// credential helper that fails is an error only if no other has a login.
pub(super) fn find(cx: &Context, registry: &str, repository: &str) -> Result<Option<Found>> {
    let image = Image {
        registry: canonical(registry),
        repository,
    };
    if let Some(json) = cx.var(AUTH_CONFIG) {
        let config: Config = parse::json(&json, AUTH_CONFIG)?;
        if let Some(found) = config.stored(&image, Program::Docker, AUTH_CONFIG)? {
            return Ok(Some(found));
        }
    }
    let mut first_error = None;
    for (path, program) in files(cx)? {
        match find_in(cx, &path, program, &image) {
            Ok(Some(found)) => return Ok(Some(found)),
            Ok(None) => {}
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    first_error.map_or(Ok(None), Err)
}

/// The files to look in, in order.
fn files(cx: &Context) -> Result<Vec<(PathBuf, Program)>> {
    let in_home = |name| Some(home::user(cx)?.join(name));
    let docker = cx.path("DOCKER_CONFIG").or_else(|| in_home(".docker"));
    let docker = docker.map(|folder| (folder.join("config.json"), Program::Docker));
    let podman = |path| (path, Program::Podman);
    let named = cx.credential_path("REGISTRY_AUTH_FILE")?.map(podman);
    let settings = cx.path("XDG_CONFIG_HOME").or_else(|| in_home(".config"));
    let usual = [cx.path("XDG_RUNTIME_DIR"), settings].into_iter().flatten();
    let usual = usual.map(|folder| podman(folder.join("containers/auth.json")));
    Ok(named.into_iter().chain(docker).chain(usual).collect())
}

fn find_in(cx: &Context, path: &Path, program: Program, image: &Image) -> Result<Option<Found>> {
    let json = text::read_if_present(path)?.filter(|json| !json.trim().is_empty());
    let config: Config = parse::json(json.as_deref().unwrap_or("{}"), path.display())?;
    let own_helper = (config.cred_helpers.as_ref()).and_then(|all| entry(all, image, program));
    let helper = own_helper
        .map(|(_, name)| name)
        .or(config.creds_store.as_ref());
    // An empty name in `credHelpers` means that this registry's login is in the file.
    let Some(name) = helper.filter(|name| !name.is_empty()) else {
        return config.stored(image, program, &path.display().to_string());
    };
    let server = match (image.registry.as_str(), program) {
        (DOCKER_HUB, Program::Docker) => DOCKER_HUB_KEY,
        (DOCKER_HUB, Program::Podman) => "docker.io",
        (other, _) => other,
    };
    let helper = Tool::new([format!("docker-credential-{name}"), "get".to_owned()])
        .with_input(server)
        .with_login_file(Some(path.to_owned()));
    Ok(ask(cx, &helper)?.map(|login| Found {
        login,
        registry: split_key(server).0,
        place: helper.name().to_owned(),
    }))
}

impl Config {
    /// The login in `auths`.
    fn stored(&self, image: &Image, program: Program, origin: &str) -> Result<Option<Found>> {
        let found = self
            .auths
            .as_ref()
            .and_then(|all| entry(all, image, program));
        let Some((key, stored)) = found else {
            return Ok(None);
        };
        let server = split_key(key).0;
        let login = if let Some(token) = &stored.registrytoken {
            Login::Token(token.clone())
        } else if let Some(token) = &stored.identitytoken {
            Login::Identity(token.clone())
        } else if let Some(encoded) = &stored.auth {
            // The `base64` command wraps long lines, and Docker accepts that.
            let unwrapped = encoded.expose().replace(['\r', '\n'], "");
            let bytes = BASE64_STANDARD.decode(unwrapped).unwrap_or_default();
            let pair = String::from_utf8(bytes).unwrap_or_default();
            let (user, password) = pair.split_once(':').ok_or_else(|| {
                let cause =
                    format!("{origin}: the `auth` of {server} is not USER:PASSWORD in base64");
                Error::invalid(cause, "run `docker login` again")
            })?;
            Login::Password(user.to_owned(), Secret::new(password))
        } else if let Some((user, password)) = stored.username.clone().zip(stored.password.clone())
        {
            Login::Password(user, password)
        } else {
            return Ok(None);
        };
        Ok(Some(Found {
            login,
            registry: server,
            place: origin.to_owned(),
        }))
    }
}

/// The best entry for `image`: the one for its closest namespace, else the one for its registry.
fn entry<'a, T>(
    all: &'a BTreeMap<String, T>,
    image: &Image,
    program: Program,
) -> Option<(&'a String, &'a T)> {
    let rank = |key: &str| {
        let (registry, namespace) = split_key(key);
        let rest = image.repository.strip_prefix(namespace);
        let contains_image = namespace.is_empty()
            || rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
        let applies = registry == image.registry && (contains_image || program == Program::Docker);
        let is_usual_spelling = key == registry && registry != DOCKER_HUB || key == DOCKER_HUB_KEY;
        applies.then_some((contains_image.then_some(namespace.len()), is_usual_spelling))
    };
    let ranked = all
        .iter()
        .rev()
        .filter_map(|pair| Some((rank(pair.0)?, pair)));
    ranked.max_by_key(|(rank, _)| *rank).map(|(_, pair)| pair)
}

/// The canonical registry and the namespace in a key. The path of a URL is not a namespace.
fn split_key(key: &str) -> (String, &str) {
    let schemes = ["https://", "http://"];
    let url = schemes.iter().find_map(|scheme| key.strip_prefix(scheme));
    let address = url.unwrap_or(key);
    let (authority, path) = address.split_once('/').unwrap_or((address, ""));
    let namespace = if url.is_some() { "" } else { path };
    (canonical(authority), namespace.trim_end_matches('/'))
}

/// Runs a credential helper. It is `None` if the helper has no login.
fn ask(cx: &Context, helper: &Tool) -> Result<Option<Login>> {
    let printed = helper.ask(cx, |output| match output.status.success() {
        true => Ok(ExpiringSecret::undated(cx, output.stdout.clone())),
        false => Err(failure(cx, helper, output)),
    });
    let json = match printed {
        Err(error) if error.kind() == ErrorKind::NotAuthenticated => return Ok(None),
        printed => printed?.text,
    };
    let origin = format!("the output of {}", helper.name());
    let HelperOutput { user, secret } = parse::json(json.expose(), origin)?;
    let secret = secret.filter(|secret| !secret.expose().is_empty());
    Ok(secret.map(|secret| match user.as_deref() {
        Some(TOKEN_USER) => Login::Identity(secret),
        _ => Login::Password(user.unwrap_or_default(), secret),
    }))
}

/// The error for a credential helper that failed. By the protocol, it prints the cause on stdout.
fn failure(cx: &Context, helper: &Tool, output: &Output) -> Error {
    let said = output.stdout.expose().trim();
    if [said, &output.stderr]
        .iter()
        .any(|text| text.contains("credentials not found"))
    {
        return Error::absent("credentials not found", "log in");
    }
    match said.lines().next_back().filter(|_| !said.contains('{')) {
        Some(line) => {
            let line = redact::line(cx, line, []);
            let cause = format!("{} failed ({}: {line})", helper.name(), output.status);
            Error::new(ErrorKind::Unavailable, cause, "run it by hand to see why")
        }
        None => helper.failed(output),
    }
}
