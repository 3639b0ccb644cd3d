//! Gets a token from Microsoft Entra ID for an application, which authenticates with a client
//! secret or an OIDC token.

use hallpass_core::cache::{self, ExpiringSecret, Failures, Key};
use hallpass_core::internal::http::{Request, send};
use hallpass_core::internal::text;
use hallpass_core::{Context, Error, Result, Secret};
use url::Url;

use super::token::{Issued, RESOURCE};

const CLIENT_ID: &str = "AZURE_CLIENT_ID";
const TENANT_ID: &str = "AZURE_TENANT_ID";
const TOKEN_FILE: &str = "AZURE_FEDERATED_TOKEN_FILE";
const AUTHORITY_HOST: &str = "AZURE_AUTHORITY_HOST";
const DEFAULT_AUTHORITY: &str = "https://login.microsoftonline.com";

enum Proof {
    ClientSecret(Secret),
    /// An OIDC token from an issuer that the application trusts.
    Assertion(Secret),
}

/// Gets a token with `AZURE_CLIENT_SECRET`. As in Azure's libraries, the secret is ignored unless
/// the client id and the tenant id are set too.
pub(super) fn by_client_secret(cx: &Context) -> Result<Option<ExpiringSecret>> {
    let [Some(secret), Some(client), Some(tenant)] =
        ["AZURE_CLIENT_SECRET", CLIENT_ID, TENANT_ID].map(|name| cx.var(name))
    else {
        return Ok(None);
    };
    let proof = Proof::ClientSecret(Secret::new(secret));
    token(cx, &client, &tenant, &proof).map(Some)
}

pub(super) fn by_workload_identity(cx: &Context) -> Result<Option<ExpiringSecret>> {
    let Some(path) = cx.credential_path(TOKEN_FILE)? else {
        return Ok(None);
    };
    let assertion = text::read(&path).map_err(|error| error.during(TOKEN_FILE))?;
    let required = |name| {
        let missing = || {
            Error::invalid(
                format!("{TOKEN_FILE} is set, and {name} isn't"),
                "set it too",
            )
        };
        cx.var(name).ok_or_else(missing)
    };
    let proof = Proof::Assertion(Secret::new(assertion.trim()));
    token(cx, &required(CLIENT_ID)?, &required(TENANT_ID)?, &proof).map(Some)
}

fn token(cx: &Context, client: &str, tenant: &str, proof: &Proof) -> Result<ExpiringSecret> {
    let url = token_url(cx, tenant)?;
    let key = Key::default()
        .with("azure", url.as_str())
        .with("client", client);
    let scope = format!("{RESOURCE}.default");
    let mut fields = vec![
        ("grant_type", "client_credentials"),
        ("client_id", client),
        ("scope", &scope),
    ];
    let (key, secret_field, next_step) = match proof {
        Proof::ClientSecret(secret) => (
            key.with("secret", secret.expose()),
            ("client_secret", secret),
            "check AZURE_CLIENT_SECRET, which may have expired",
        ),
        Proof::Assertion(assertion) => {
            let kind = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
            fields.push(("client_assertion_type", kind));
            (
                key.with("assertion", assertion.expose()),
                ("client_assertion", assertion),
                "check the application's federated credential",
            )
        }
    };
    let request = Request::form(url, &fields, &[secret_field]);
    cache::obtain_secret(cx, &key, Failures::Retried, |cx| {
        let asked_at = cx.now();
        let reply = send(cx, &request)?.success(next_step)?;
        let issued: Issued = reply.json()?;
        issued.into_secret(cx, asked_at, &reply.origin())
    })
}

fn token_url(cx: &Context, tenant: &str) -> Result<Url> {
    let authority = cx.var(AUTHORITY_HOST);
    let authority = authority.as_deref().unwrap_or(DEFAULT_AUTHORITY);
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
        let cause = format!("{AUTHORITY_HOST} is not a URL, or {TENANT_ID} is not a tenant's id");
        Error::invalid(cause, "correct it")
    })
}
