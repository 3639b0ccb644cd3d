//! Azure Storage: a token from workload identity, else from `az`'s login.

use hallpass_core::cache::{self, ExpiringSecret, Failures, Key};
use hallpass_core::expiry_after;
use hallpass_core::internal::http::{Request, send};
use hallpass_core::internal::{lenient, parse, text};
use hallpass_core::program::Output;
use hallpass_core::tool::Tool;
use hallpass_core::{Context, Error, Result, Secret, jwt};
use jiff::Timestamp;
use serde::Deserialize;
use url::Url;

use super::{Answer, Headers, already_signed};
use crate::download::vars;

const RESOURCE: &str = "https://storage.azure.com/";
const AUTHORITY: &str = "https://login.microsoftonline.com";
/// Storage takes a token only from a request that names a version, 2017-11-09 or later.
const VERSION: &str = "2023-11-03";

#[derive(Deserialize)]
struct Issued {
    #[serde(alias = "accessToken", deserialize_with = "lenient::secret")]
    access_token: Secret,
    #[serde(default, deserialize_with = "lenient::optional_u64")]
    expires_in: Option<u64>,
    /// Before 2.54, `az` gave only a local time with no zone.
    #[serde(default, deserialize_with = "lenient::optional_u64")]
    expires_on: Option<u64>,
}

impl Issued {
    fn hold(self, cx: &Context, asked_at: Timestamp, origin: &str) -> Result<ExpiringSecret> {
        let expires_at = expiry_after(asked_at, self.expires_in)
            .or(expiry_after(Timestamp::UNIX_EPOCH, self.expires_on))
            .or_else(|| {
                jwt::Unverified::read(&self.access_token, origin)
                    .ok()?
                    .time("exp")
            });
        ExpiringSecret::new(cx, self.access_token, expires_at, origin)
    }
}

pub(super) fn answer(cx: &Context, url: &Url) -> Result<Answer> {
    if let Some(answer) = already_signed(url, &["sig"]) {
        return Ok(answer);
    }
    let headers = match cx.credential_path(vars::AZURE_TOKEN_FILE)? {
        Some(path) => {
            let token = text::read(&path).map_err(|error| error.during(vars::AZURE_TOKEN_FILE))?;
            let held = workload_identity(cx, &Secret::new(token.trim()))?;
            Headers::bearer(&held, "workload identity")?
        }
        None => Headers::bearer(&login(cx)?, "az's login")?,
    };
    Ok(Answer::Headers(headers.and("x-ms-version", VERSION)))
}

fn workload_identity(cx: &Context, assertion: &Secret) -> Result<ExpiringSecret> {
    let required = |name| {
        cx.var(name).ok_or_else(|| {
            let cause = format!("{} is set, and {name} isn't", vars::AZURE_TOKEN_FILE);
            Error::invalid(cause, "set it too")
        })
    };
    let client = required(vars::AZURE_CLIENT_ID)?;
    let url = token_url(cx, &required(vars::AZURE_TENANT_ID)?)?;
    let key = Key::default()
        .with("azure", url.as_str())
        .with("client", &client)
        .with("assertion", assertion.expose());
    let fields = [
        ("grant_type", "client_credentials"),
        ("client_id", &client),
        ("scope", &format!("{RESOURCE}.default")),
        (
            "client_assertion_type",
            "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
        ),
    ];
    let request = Request::form(url, &fields, &[("client_assertion", assertion)]);
    cache::obtain_secret(cx, &key, Failures::Retried, |cx| {
        let asked_at = cx.now();
        let reply = send(cx, &request)?.success("check the application's federated credential")?;
        reply.json::<Issued>()?.hold(cx, asked_at, &reply.origin())
    })
}

fn token_url(cx: &Context, tenant: &str) -> Result<Url> {
    let authority = cx.var(vars::AZURE_AUTHORITY_HOST);
    let authority = authority.as_deref().unwrap_or(AUTHORITY);
    let scheme = if authority.contains("://") {
        ""
    } else {
        "https://"
    };
    let base = authority.trim_end_matches('/');
    let is_name =
        (tenant.bytes()).all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte));
    let url = Url::parse(&format!("{scheme}{base}/{tenant}/oauth2/v2.0/token")).ok();
    url.filter(|_| is_name).ok_or_else(|| {
        let (host, tenant) = (vars::AZURE_AUTHORITY_HOST, vars::AZURE_TENANT_ID);
        let cause = format!("{host} is not a URL, or {tenant} is not a tenant's id");
        Error::invalid(cause, "correct it")
    })
}

fn login(cx: &Context) -> Result<ExpiringSecret> {
    let absent = || {
        let next_step = format!("run `az login`, or set {}", vars::AZURE_TOKEN_FILE);
        Error::absent("found no Azure credentials", next_step)
    };
    let folder =
        (cx.path(vars::AZURE_CONFIG_DIR)).or_else(|| Some(cx.path(vars::HOME)?.join(".azure")));
    let words = ["az", "account", "get-access-token", "--resource", RESOURCE];
    let az = Tool::new(words.into_iter().chain(["--output", "json"]))
        .with_login_file(folder.map(|folder| folder.join("azureProfile.json")));
    az.find(cx).ok_or_else(absent)?;
    az.ask(cx, |output| match output.status.success() {
        true => parse::json::<Issued>(output.stdout.expose(), "the output of az")?.hold(
            cx,
            cx.now(),
            "az",
        ),
        false if is_logged_out(output) => Err(absent()),
        false => Err(az.failed(output)),
    })
}

/// A login that has lapsed gets the same advice from `az`, but with one of Entra's codes.
fn is_logged_out(output: &Output) -> bool {
    output.stderr.contains("az login") && !output.stderr.contains("AADSTS")
}
