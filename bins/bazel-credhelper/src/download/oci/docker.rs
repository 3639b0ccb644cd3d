//! A registry's login, from where Docker keeps it.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use hallpass_core::cache::{ExpiringSecret, Key};
use hallpass_core::internal::{lenient, parse, text};
use hallpass_core::program::Output;
use hallpass_core::tool::Tool;
use hallpass_core::{Context, Error, ErrorKind, Result, Secret, redact};
use serde::Deserialize;

use crate::download::vars;

/// The name under which Docker keeps its own registry's login, and the hosts that it stands for.
const HUB: &str = "https://index.docker.io/v1/";
const HUB_HOSTS: [&str; 3] = ["index.docker.io", "registry-1.docker.io", "docker.io"];
/// The user that a helper names when its secret is an identity token.
const TOKEN_USER: &str = "<token>";

pub(super) enum Login {
    Password(String, Secret),
    /// OAuth's refresh token.
    Identity(Secret),
    /// A token for the registry itself.
    Token(Secret),
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Config {
    auths: Option<BTreeMap<String, Stored>>,
    cred_helpers: Option<BTreeMap<String, String>>,
    #[serde(deserialize_with = "lenient::optional_text")]
    creds_store: Option<String>,
}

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

#[derive(Default, Deserialize)]
#[serde(default)]
struct Printed {
    #[serde(rename = "Username", deserialize_with = "lenient::optional_text")]
    user: Option<String>,
    #[serde(rename = "Secret")]
    secret: Option<Secret>,
}

impl Login {
    /// The login for `registry`, which is a host with any port, and where it is from.
    pub(super) fn find(cx: &Context, registry: &str) -> Result<Option<(Self, String)>> {
        let server = if HUB_HOSTS.contains(&registry) {
            HUB
        } else {
            registry
        };
        if let Some(json) = cx.var(vars::DOCKER_AUTH_CONFIG) {
            let config: Config = parse::json(&json, vars::DOCKER_AUTH_CONFIG)?;
            if let Some(found) = config.stored(server, vars::DOCKER_AUTH_CONFIG)? {
                return Ok(Some(found));
            }
        }
        let folder =
            (cx.path(vars::DOCKER_CONFIG)).or_else(|| Some(cx.path(vars::HOME)?.join(".docker")));
        let Some(path) = folder.map(|folder| folder.join("config.json")) else {
            return Ok(None);
        };
        let json = text::read_if_present(&path)?.filter(|json| !json.trim().is_empty());
        let config: Config = parse::json(json.as_deref().unwrap_or("{}"), path.display())?;
        let own = config
            .cred_helpers
            .as_ref()
            .and_then(|all| entry(all, server));
        // An empty name sends one registry back to the file.
        match own
            .or(config.creds_store.as_ref())
            .filter(|name| !name.is_empty())
        {
            None => config.stored(server, &path.display().to_string()),
            Some(name) => {
                let words = [format!("docker-credential-{name}"), "get".to_owned()];
                let helper = Tool::new(words)
                    .with_input(server)
                    .with_login_file(Some(path));
                Ok(ask(cx, &helper)?.map(|login| (login, helper.name().to_owned())))
            }
        }
    }

    pub(super) fn identify(&self, key: Key) -> Key {
        match self {
            Self::Password(user, secret) => key.with("user", user).with("is", secret.expose()),
            Self::Identity(token) | Self::Token(token) => key.with("token", token.expose()),
        }
    }
}

impl Config {
    fn stored(&self, server: &str, origin: &str) -> Result<Option<(Login, String)>> {
        let Some(stored) = self.auths.as_ref().and_then(|all| entry(all, server)) else {
            return Ok(None);
        };
        let login = if let Some(token) = &stored.registrytoken {
            Login::Token(token.clone())
        } else if let Some(token) = &stored.identitytoken {
            Login::Identity(token.clone())
        } else if let Some(encoded) = &stored.auth {
            // `base64` breaks a long line, and Docker doesn't mind.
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
        Ok(Some((login, origin.to_owned())))
    }
}

/// The entry with this very name, else one whose name is a URL on the same host and port.
fn entry<'a, T>(all: &'a BTreeMap<String, T>, server: &str) -> Option<&'a T> {
    let is_same = |name: &str| authority(name).eq_ignore_ascii_case(authority(server));
    let by_host = || all.iter().find(|(name, _)| is_same(name));
    all.get(server).or_else(|| Some(by_host()?.1))
}

fn authority(name: &str) -> &str {
    let schemes = ["https://", "http://"];
    let rest = schemes.iter().find_map(|scheme| name.strip_prefix(scheme));
    let authority = rest.unwrap_or(name).split('/').next().unwrap_or_default();
    match authority.strip_suffix(":443").unwrap_or(authority) {
        host if HUB_HOSTS.contains(&host) => HUB_HOSTS[0],
        other => other,
    }
}

fn ask(cx: &Context, helper: &Tool) -> Result<Option<Login>> {
    let held = helper.ask(cx, |output| match output.status.success() {
        true => Ok(ExpiringSecret::undated(cx, output.stdout.clone())),
        false => Err(failure(cx, helper, output)),
    });
    let json = match held {
        Err(error) if error.kind() == ErrorKind::NotAuthenticated => return Ok(None),
        held => held?.text,
    };
    let origin = format!("the output of {}", helper.name());
    let Printed { user, secret } = parse::json(json.expose(), origin)?;
    let secret = secret.filter(|secret| !secret.expose().is_empty());
    Ok(secret.map(|secret| match user.as_deref() {
        Some(TOKEN_USER) => Login::Identity(secret),
        _ => Login::Password(user.unwrap_or_default(), secret),
    }))
}

/// A helper says what went wrong on stdout.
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
