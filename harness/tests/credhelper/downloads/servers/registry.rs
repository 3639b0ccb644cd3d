//! Docker's own registry, and a token service whose tokens it verifies.

use std::net::SocketAddr;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use rcgen::{BasicConstraints, Certificate, CertificateParams, IsCa, KeyPair};
use serde_json::json;
use sha2::{Digest, Sha256};
use wiremock::{Request, ResponseTemplate};

use super::super::basic;
use super::{Daemon, Mock, client, field, header, status};
use crate::support::tool;

const SERVICE: &str = "test-registry";

struct Signer {
    key: KeyPair,
    certificate: Certificate,
}

impl Signer {
    /// A token for scopes such as `repository:NAME:pull,push`.
    fn token(&self, scopes: &[String]) -> String {
        let access = scopes.iter().flat_map(|list| list.split(' ')).map(|scope| {
            let parts: Vec<_> = scope.split(':').collect();
            let actions: Vec<_> = parts[2].split(',').collect();
            json!({"type": parts[0], "name": parts[1], "actions": actions})
        });
        let now = jiff::Timestamp::now().as_second();
        let claims = json!({
            "iss": SERVICE, "aud": SERVICE, "nbf": now, "exp": now + 600,
            "access": access.collect::<Vec<_>>(),
        });
        let mut header = Header::new(Algorithm::ES256);
        header.x5c = Some(vec![BASE64_STANDARD.encode(self.certificate.der())]);
        let key = EncodingKey::from_ec_der(&self.key.serialize_der());
        jsonwebtoken::encode(&header, &claims, &key).unwrap()
    }

    /// Grants a logged-in user whatever they ask for. Anyone else gets only what is under
    /// `public/`.
    fn answer(&self, request: &Request, login: &str) -> ResponseTemplate {
        let mut scopes = field(request, "scope");
        let name = match (request.method.as_str(), header(request, "authorization")) {
            _ if field(request, "service") != [SERVICE] => return status(400),
            ("GET", "") => {
                scopes.retain(|scope| scope.starts_with("repository:public/"));
                "token"
            }
            ("GET", given) if given == basic(login) => "token",
            ("POST", "")
                if field(request, "grant_type") == ["refresh_token"]
                    && field(request, "refresh_token") == [TokenService::IDENTITY]
                    && field(request, "client_id").len() == 1 =>
            {
                "access_token"
            }
            _ => return status(401).set_body_json(json!({"message": "wrong password"})),
        };
        status(200).set_body_json(json!({name: self.token(&scopes), "expires_in": 600}))
    }
}

pub(crate) struct TokenService {
    pub(crate) mock: Mock,
    signer: Arc<Signer>,
}

impl TokenService {
    pub(crate) const LOGIN: &str = "dev:pass:wörd 1";
    pub(crate) const IDENTITY: &str = "identity-token";

    pub(crate) fn start() -> Self {
        Self::accepting(Self::LOGIN.to_owned())
    }

    /// Starts one whose only user has this `USER:PASSWORD`.
    pub(crate) fn accepting(login: String) -> Self {
        let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let certificate = params.self_signed(&key).unwrap();
        let signer = Arc::new(Signer { key, certificate });
        let own = Arc::clone(&signer);
        let mock = Mock::start(move |request: &Request| own.answer(request, &login));
        Self { mock, signer }
    }
}

pub(crate) struct Registry {
    daemon: Daemon,
    signer: Arc<Signer>,
}

impl Registry {
    /// Starts one that sends its clients to `realm` for the tokens of `service`.
    pub(crate) fn start(service: &TokenService, realm: &str) -> Option<Self> {
        let program = tool("docker-registry")?;
        let daemon = Daemon::start(|sandbox, port| {
            let roots = sandbox.write("roots.pem", service.signer.certificate.pem());
            let token = json!({"realm": realm, "service": SERVICE, "issuer": SERVICE, "rootcertbundle": roots});
            let config = json!({
                "version": "0.1",
                "storage": {"inmemory": {}},
                "http": {"addr": format!("127.0.0.1:{port}")},
                "auth": {"token": token},
            });
            let mut command = sandbox.command(program);
            command
                .arg("serve")
                .arg(sandbox.write("config.yml", config.to_string()));
            command
        });
        let signer = Arc::clone(&service.signer);
        Some(Self { daemon, signer })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.daemon.address
    }

    /// A token that pulls `repository`.
    pub(crate) fn pull_token(&self, repository: &str) -> String {
        self.signer
            .token(&[format!("repository:{repository}:pull")])
    }

    /// Pushes a blob, and gives its path.
    pub(crate) fn push(&self, repository: &str, contents: &str) -> String {
        let token = self
            .signer
            .token(&[format!("repository:{repository}:pull,push")]);
        let (client, blobs) = (client().build().unwrap(), format!("/v2/{repository}/blobs"));
        let start = client.post(format!("http://{}{blobs}/uploads/", self.address()));
        let started = start
            .bearer_auth(&token)
            .send()
            .unwrap()
            .error_for_status()
            .unwrap();
        let place = started.headers()["location"].to_str().unwrap();
        let digest = format!("sha256:{}", hex::encode(Sha256::digest(contents)));
        let finish = client
            .put(format!("{place}&digest={digest}"))
            .bearer_auth(&token);
        finish
            .body(contents.to_owned())
            .send()
            .unwrap()
            .error_for_status()
            .unwrap();
        format!("{blobs}/{digest}")
    }
}
