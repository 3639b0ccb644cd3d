//! The managed identity of an Azure VM, an App Service app or a Container App.

use std::time::Duration;

use hallpass_core::cache::{self, ExpiringSecret, Failures, Key};
use hallpass_core::internal::http::{Request, probe, send};
use hallpass_core::{Context, Error, ErrorKind, Result, Secret};
use url::Url;

use super::token::{CHOICE, Issued, RESOURCE};

/// What Azure's libraries call this kind of identity.
pub(super) const NAME: &str = "ManagedIdentityCredential";
const METADATA_SERVER: &str = "http://169.254.169.254";
/// The firmware of every Azure VM has this asset tag.
const ASSET_TAG: (&str, &str) = (
    "/sys/class/dmi/id/chassis_asset_tag",
    "7783-7084-3265-9085-8269-3286-77",
);
/// How long to wait for a first reply before concluding that there is no metadata server.
const PROBE_LIMIT: Duration = Duration::from_secs(1);

/// Where to ask for a token.
enum Endpoint {
    /// App Service's and Container Apps' own endpoint, with the secret that it wants.
    App(Url, Secret),
    /// A VM's metadata server.
    Vm(Url),
}

/// `None` if nothing says that this is Azure, so a laptop never waits for a metadata server.
pub(super) fn token(cx: &Context) -> Result<Option<ExpiringSecret>> {
    let Some(endpoint) = Endpoint::find(cx)? else {
        return Ok(None);
    };
    let url = endpoint.token_url(cx);
    let key = Key::default().with("azure managed identity", url.as_str());
    let token = cache::obtain_secret(cx, &key.with_machine(), Failures::Remembered, |cx| {
        endpoint.fetch(cx, &url)
    });
    match token {
        Err(error) if error.kind() == ErrorKind::NotAuthenticated => Ok(None),
        token => token.map(Some),
    }
}

impl Endpoint {
    fn find(cx: &Context) -> Result<Option<Self>> {
        if let Some(url) = cx.url("IDENTITY_ENDPOINT")? {
            // Azure Arc, Service Fabric and Cloud Shell set this too, but have other protocols.
            let is_service_fabric = cx.var("IDENTITY_SERVER_THUMBPRINT").is_some();
            let secret = cx.var("IDENTITY_HEADER").filter(|_| !is_service_fabric);
            return Ok(secret.map(|secret| Self::App(url, Secret::new(secret))));
        }
        if let Some(url) = cx.url("AZURE_POD_IDENTITY_AUTHORITY_HOST")? {
            return Ok(Some(Self::Vm(url)));
        }
        let is_asked_for = cx
            .var(CHOICE)
            .is_some_and(|it| it.eq_ignore_ascii_case(NAME));
        let (path, tag) = ASSET_TAG;
        let is_vm = is_asked_for || std::fs::read_to_string(path).is_ok_and(|it| it.trim() == tag);
        Ok(Url::parse(METADATA_SERVER)
            .ok()
            .filter(|_| is_vm)
            .map(Self::Vm))
    }

    fn token_url(&self, cx: &Context) -> Url {
        let (mut url, version) = match self {
            Self::App(url, _) => (url.clone(), "2019-08-01"),
            Self::Vm(root) => {
                let mut url = root.clone();
                url.set_path("/metadata/identity/oauth2/token");
                (url, "2018-02-01")
            }
        };
        // A client id chooses among the user-assigned identities.
        let client = cx.var("AZURE_CLIENT_ID");
        (url.query_pairs_mut())
            .extend_pairs([("api-version", version), ("resource", RESOURCE)])
            .extend_pairs(client.map(|id| ("client_id", id)));
        url
    }

    /// Fails with `NotAuthenticated` if there is no server, or if it has no such identity.
    fn fetch(&self, cx: &Context, url: &Url) -> Result<ExpiringSecret> {
        let absent = || Error::absent("there is no managed identity", "assign one");
        let request = Request::get(url.clone()).metadata();
        let request = match self {
            Self::App(_, secret) => request.secret_header("x-identity-header", secret),
            Self::Vm(_) => {
                // Check quickly that the server exists. It rejects a request without the `metadata`
                // header at once, whereas issuing a token may take longer.
                probe(cx, &request, PROBE_LIMIT).ok_or_else(absent)?;
                request.header("metadata", "true")
            }
        };
        let asked_at = cx.now();
        let reply = send(cx, &request)?;
        // Hosted CI runners are VMs with no identity, and a proxy may block the server.
        if matches!(reply.status(), 400 | 403 | 404) {
            return Err(absent());
        }
        let reply = reply.success("check the managed identity")?;
        let issued: Issued = reply.json()?;
        issued.into_secret(cx, asked_at, &reply.origin())
    }
}
