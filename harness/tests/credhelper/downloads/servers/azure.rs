//! Azurite, which checks a token's issuer, audience and times but not its signature, and a mock of
//! Entra's token endpoint.

use std::net::SocketAddr;

use jsonwebtoken::{EncodingKey, Header};
use serde_json::json;
use wiremock::{Request, ResponseTemplate};

use super::super::set_all;
use super::{Daemon, Mock, client, field, status};
use crate::support::{Authority, Sandbox, tool};

const TENANT: &str = "00000000-0000-0000-0000-00000000000a";
const CLIENT: &str = "00000000-0000-0000-0000-00000000000b";
const ASSERTION: &str = "projected-token";

/// A token for `resource` that lasts this many seconds.
pub(crate) fn azure_token(resource: &str, seconds: i64) -> String {
    let now = jiff::Timestamp::now().as_second();
    let issuer = format!("https://sts.windows.net/{TENANT}/");
    let claims =
        json!({"iss": issuer, "aud": resource, "iat": now, "nbf": now, "exp": now + seconds});
    let key = EncodingKey::from_secret(&[0; 32]).unwrap();
    jsonwebtoken::encode(&Header::default(), &claims, &key).unwrap()
}

pub(crate) struct Entra(pub(crate) Mock);

impl Entra {
    /// The client secret that it knows.
    pub(crate) const SECRET: &str = "client~secret";

    /// Starts one, and gives the sandbox a workload identity that it knows.
    pub(crate) fn start(sandbox: &mut Sandbox) -> Self {
        let mock = Mock::start(answer);
        let file = sandbox.write("azure-token", format!("{ASSERTION}\n"));
        let variables = [
            ("AZURE_FEDERATED_TOKEN_FILE", file.to_str().unwrap()),
            ("AZURE_AUTHORITY_HOST", &mock.url("/")),
            ("AZURE_TENANT_ID", TENANT),
            ("AZURE_CLIENT_ID", CLIENT),
        ];
        set_all(sandbox, &variables);
        Self(mock)
    }
}

fn answer(request: &Request) -> ResponseTemplate {
    let expected = [("grant_type", "client_credentials"), ("client_id", CLIENT)];
    let assertion_type = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
    let names = ["client_secret", "client_assertion", "client_assertion_type"];
    let proof = names.map(|name| field(request, name).concat());
    let is_proven = proof == [Entra::SECRET, "", ""] || proof == ["", ASSERTION, assertion_type];
    let is_right = is_proven
        && request.method == "POST"
        && request.url.path() == format!("/{TENANT}/oauth2/v2.0/token")
        && expected
            .iter()
            .all(|(name, value)| field(request, name) == [*value]);
    match field(request, "scope").concat().strip_suffix("/.default") {
        Some(resource) if is_right => status(200).set_body_json(
            json!({"access_token": azure_token(resource, 3599), "expires_in": 3599}),
        ),
        _ => {
            let assertion = field(request, "client_assertion").concat();
            let why = format!("AADSTS70021: no federated identity matches {assertion}");
            status(400).set_body_json(json!({"error": "invalid_client", "error_description": why}))
        }
    }
}

pub(crate) struct Azurite(Daemon);

impl Azurite {
    pub(crate) const HOST: &str = "devstoreaccount1.blob.core.windows.net";

    /// Starts one with a private blob at `/tools/NAME` that holds its own name.
    pub(crate) fn start(authority: &Authority, name: &str) -> Option<Self> {
        let program = tool("azurite-blob")?;
        let daemon = Daemon::start(|sandbox, port| {
            authority.equip_for(sandbox, Self::HOST);
            let mut command = sandbox.command(program);
            command.args([
                "--disableTelemetry",
                "--inMemoryPersistence",
                "--oauth",
                "basic",
            ]);
            command.args([
                "--cert",
                "tls.crt",
                "--key",
                "tls.key",
                "--blobHost",
                "127.0.0.1",
            ]);
            command.args(["--blobPort", &port.to_string()]);
            command
        });
        let client = client()
            .tls_danger_accept_invalid_certs(true)
            .build()
            .unwrap();
        for (path, body) in [
            ("?restype=container".to_owned(), ""),
            (format!("/{name}"), name),
        ] {
            let url = format!("https://{}/devstoreaccount1/tools{path}", daemon.address);
            let request = client.put(url).header("x-ms-blob-type", "BlockBlob");
            let request = request.bearer_auth(azure_token("https://storage.azure.com", 600));
            request
                .body(body.to_owned())
                .send()
                .unwrap()
                .error_for_status()
                .unwrap();
        }
        Some(Self(daemon))
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.0.address
    }
}
