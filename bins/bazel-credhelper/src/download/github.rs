//! GitHub: a token from the variables, else `gh`'s login. Each server's token stays with that server.

use hallpass_core::cache::ExpiringSecret;
use hallpass_core::internal::http::is_loopback;
use hallpass_core::program::Output;
use hallpass_core::tool::Tool;
use hallpass_core::{Context, Error, Result, Secret};
use url::Url;

use super::Headers;
use crate::download::vars;

const PUBLIC: &str = "github.com";
/// The names under a server's own from which it serves files.
const SUBDOMAINS: [&str; 3] = ["api.", "codeload.", "raw."];
/// `gh` would print one of these, whichever server it was meant for.
const VARIABLES: [&str; 4] = [
    vars::GH_TOKEN,
    vars::GITHUB_TOKEN,
    vars::GH_ENTERPRISE_TOKEN[0],
    vars::GH_ENTERPRISE_TOKEN[1],
];

pub(super) fn headers(cx: &Context, url: &Url) -> Result<Headers> {
    let server = server(url);
    // The server that runs this job.
    let runner = cx.url(vars::GITHUB_SERVER_URL).ok().flatten();
    let runner = runner.as_ref().map(self::server);
    let names = variables(server, runner);
    let mut tokens = names.iter().filter_map(|name| Some((name, cx.var(name)?)));
    let headers = match tokens.find(|(_, token)| !is_anothers(cx, server, runner, token)) {
        Some((name, token)) => {
            Headers::bearer(&ExpiringSecret::undated(cx, Secret::new(token)), name)?
        }
        None => Headers::bearer(&login(cx, server, names[0])?, "gh's login")?,
    };
    // Without this, the API describes a release's asset instead of sending it.
    let segments: Vec<_> = url.path().rsplit('/').collect();
    Ok(match segments[..] {
        [_, "assets", "releases", _, _, "repos", ..] => {
            headers.and("Accept", "application/octet-stream")
        }
        _ => headers,
    })
}

/// The server that `url` belongs to, as `gh` names it. Loopback can only be a stand-in.
fn server(url: &Url) -> &str {
    let host = url.host_str().unwrap_or_default();
    if host.ends_with(".github.com") || host.ends_with(".githubusercontent.com") || is_loopback(url)
    {
        return PUBLIC;
    }
    let parent = SUBDOMAINS.iter().find_map(|name| host.strip_prefix(name));
    parent.filter(|name| name.contains('.')).unwrap_or(host)
}

/// The variables that may hold a token for `server`, in order. There is always one.
fn variables(server: &str, runner: Option<&str>) -> Vec<&'static str> {
    let is_hosted = server == PUBLIC || server.ends_with(".ghe.com");
    let mut names = match is_hosted {
        true => vec![vars::GH_TOKEN],
        false => vars::GH_ENTERPRISE_TOKEN.to_vec(),
    };
    // In a job, this one is from the server that runs the job.
    if runner.map_or(is_hosted, |runner| runner == server) {
        names.push(vars::GITHUB_TOKEN);
    }
    names
}

/// Whether `token` is for another server, whichever variable it was copied to. A job's own token is
/// its runner's, and where `gh` works on a `*.ghe.com`, that is whose `GH_TOKEN` it has.
fn is_anothers(cx: &Context, server: &str, runner: Option<&str>, token: &str) -> bool {
    let holds = |name| cx.var(name).is_some_and(|value| value == token);
    let chosen = cx.var(vars::GH_HOST);
    let tenancy = chosen
        .as_deref()
        .or(runner)
        .filter(|host| host.ends_with(".ghe.com"));
    holds(vars::GITHUB_TOKEN) && runner.is_some_and(|runner| runner != server)
        || holds(vars::GH_TOKEN) && tenancy.is_some_and(|host| host != server)
}

fn login(cx: &Context, server: &str, variable: &str) -> Result<ExpiringSecret> {
    let absent = || {
        let cause = format!("found no token for {server}");
        Error::absent(cause, format!("set {variable}, or run `gh auth login`"))
    };
    let folder = (cx.path(vars::GH_CONFIG_DIR))
        .or_else(|| Some(cx.path(vars::XDG_CONFIG_HOME)?.join("gh")))
        .or_else(|| Some(cx.path(vars::HOME)?.join(".config/gh")));
    let gh = Tool::new(["gh", "auth", "token", "--hostname", server])
        .without_vars(&VARIABLES)
        .with_login_file(folder.map(|folder| folder.join("hosts.yml")));
    gh.find(cx).ok_or_else(absent)?;
    gh.ask(cx, |output| match output.status.success() {
        true => Ok(ExpiringSecret::undated(cx, output.stdout.clone())),
        false if is_logged_out(output) => Err(absent()),
        false => Err(gh.failed(output)),
    })
}

fn is_logged_out(output: &Output) -> bool {
    let said = output.stderr.to_lowercase();
    let signs = ["no oauth token", "not logged in", "gh auth login"];
    output.status.code() == Some(4) || signs.iter().any(|sign| said.contains(sign))
}
