//! A GitHub token, from an environment variable or from `gh`'s login.

use hallpass_core::cache::ExpiringSecret;
use hallpass_core::program::Output;
use hallpass_core::tool::Tool;
use hallpass_core::{Context, Error, Result, Secret, home};
use url::Url;

use super::netrc;
use crate::decision::{GithubServer, Owner, Permit, Request};
use crate::headers::{Headers, Origin};
use crate::hosts::github::{self, PUBLIC, is_hosted};

const GH_TOKEN: &str = "GH_TOKEN";
const GITHUB_TOKEN: &str = "GITHUB_TOKEN";
/// The variables to try for a server that GitHub runs, in order.
const HOSTED_VARIABLES: [&str; 2] = [GH_TOKEN, GITHUB_TOKEN];
/// The variables that `gh` uses for GitHub Enterprise Server.
const ENTERPRISE_VARIABLES: [&str; 2] = ["GH_ENTERPRISE_TOKEN", "GITHUB_ENTERPRISE_TOKEN"];
/// The variables to try for such a server. The last two may hold the token of a job on it.
const ALL_VARIABLES: [&str; 4] = [
    ENTERPRISE_VARIABLES[0],
    ENTERPRISE_VARIABLES[1],
    GITHUB_TOKEN,
    GH_TOKEN,
];
/// The prefix of a GitHub App installation token. A GitHub Actions job's `GITHUB_TOKEN` is one.
const INSTALLATION_PREFIX: &str = "ghs_";

/// A token that may go to the request's URI.
pub(super) struct Token {
    pub(super) permit: Permit,
    pub(super) secret: ExpiringSecret,
    /// The variable or the login that held it.
    pub(super) place: &'static str,
}

pub(crate) fn headers(request: &Request) -> Result<Headers> {
    let from_variable = from_variables(request);
    // Prefer the `.netrc` entry, which Bazel would use without the helper, because `gh` may be
    // logged in as someone else.
    if from_variable.is_none()
        && request.route.is_fallback()
        && let Ok(headers) = netrc::headers(request, false)
    {
        return Ok(headers);
    }
    let token = from_variable.map_or_else(|| from_gh(request), Ok)?;
    let origin = Origin::new("github", token.place);
    let headers = Headers::bearer(&token.permit, &token.secret, origin)?;
    // Without this header, the API describes a release's asset instead of sending it.
    let segments: Vec<_> = request.target.url().path().rsplit('/').collect();
    Ok(match segments[..] {
        [_, "assets", "releases", _, _, "repos", ..] => {
            headers.and("Accept", "application/octet-stream")
        }
        _ => headers,
    })
}

/// The first variable whose token is for the request's server.
pub(super) fn from_variables(request: &Request) -> Option<Token> {
    let names = variables(request.github_server()?);
    names.iter().find_map(|&name| {
        let token = request.cx.var(name)?;
        let owner = Owner::Github(issuer(request.cx, name, &token));
        Some(Token {
            permit: request.permit(&owner).ok()?,
            secret: ExpiringSecret::undated(request.cx, Secret::new(token)),
            place: name,
        })
    })
}

fn variables(server: &str) -> &'static [&'static str] {
    match is_hosted(server) {
        true => &HOSTED_VARIABLES,
        false => &ALL_VARIABLES,
    }
}

/// The server that issued `token`, which is in the variable `name`. The first rule that fits wins:
///
/// 1. In a job, `GITHUB_TOKEN` and any copy of it are from the server that runs the job.
/// 2. `GH_HOST` names a server other than github.com, and `gh` would send the token there.
/// 3. An installation token is from the job's server, or outside a job from `GH_HOST`.
/// 4. `GH_TOKEN` and `GITHUB_TOKEN` are from github.com if `GH_HOST` says so.
/// 5. In a job on a `*.ghe.com`, they are from there.
/// 6. Otherwise only the variable's name says what kind of server it is for.
fn issuer(cx: &Context, name: &str, token: &str) -> GithubServer {
    let is_in = |name: &str| cx.var(name).is_some_and(|value| value == token);
    let is_hosted_variable = HOSTED_VARIABLES.contains(&name);
    let job = server_in(cx, "GITHUB_SERVER_URL");
    let gh_host = server_in(cx, "GH_HOST");
    let gh_sends_it_to = |server: &&str| match is_hosted(server) {
        true => HOSTED_VARIABLES.into_iter().any(is_in),
        false => ENTERPRISE_VARIABLES.into_iter().any(is_in),
    };
    let (job, gh_host) = (job.as_deref(), gh_host.as_deref());
    let is_installation = token.starts_with(INSTALLATION_PREFIX);
    let named = (job.filter(|_| is_in(GITHUB_TOKEN)))
        .or(gh_host.filter(|host| *host != PUBLIC && gh_sends_it_to(host)))
        .or(job.or(gh_host).filter(|_| is_installation))
        .or(gh_host.filter(|host| is_hosted_variable && is_hosted(host)))
        .or(job.filter(|host| is_hosted_variable && is_hosted(host) && *host != PUBLIC));
    match named {
        Some(server) => GithubServer::Named(server.to_owned()),
        None if is_hosted_variable => GithubServer::Hosted,
        None => GithubServer::Enterprise,
    }
}

/// The server that a variable names, as a URL or as a bare host. A value that is neither is kept,
/// so that it matches no server.
fn server_in(cx: &Context, name: &str) -> Option<String> {
    let value = cx.var(name)?;
    let address = value.split_once("://").map_or(&*value, |(_, rest)| rest);
    let Ok(url) = Url::parse(&format!("https://{address}")) else {
        return Some(value);
    };
    Some(github::server_at(&url).to_owned())
}

/// The token of `gh`'s login for the request's server.
pub(super) fn from_gh(request: &Request) -> Result<Token> {
    let cx = request.cx;
    let server = request.github_server().unwrap_or(PUBLIC);
    let permit = request.permit(&Owner::Github(GithubServer::Named(server.to_owned())))?;
    let absent = || {
        let next_step = format!("set {}, or run `gh auth login`", variables(server)[0]);
        Error::absent(format!("found no token for {server}"), next_step)
    };
    let folder = (cx.path("GH_CONFIG_DIR"))
        .or_else(|| Some(cx.path("XDG_CONFIG_HOME")?.join("gh")))
        .or_else(|| Some(home::app_data(cx)?.join("GitHub CLI")))
        .or_else(|| Some(home::user(cx)?.join(".config/gh")));
    // Hide the token variables from `gh`. It would print their value, whichever server issued it.
    let gh = Tool::new(["gh", "auth", "token", "--hostname", server])
        .without_vars(&ALL_VARIABLES)
        .with_login_file(folder.map(|folder| folder.join("hosts.yml")));
    gh.find(cx).ok_or_else(absent)?;
    let secret = gh.ask(cx, |output| match output.status.success() {
        true => Ok(ExpiringSecret::undated(cx, output.stdout.clone())),
        false if is_logged_out(output) => Err(absent()),
        false => Err(gh.failed(output)),
    })?;
    Ok(Token {
        permit,
        secret,
        place: "gh's login",
    })
}

fn is_logged_out(output: &Output) -> bool {
    let said = output.stderr.to_lowercase();
    let signs = ["no oauth token", "not logged in", "gh auth login"];
    output.status.code() == Some(4) || signs.iter().any(|sign| said.contains(sign))
}
