//! What every proxy is given: a folder, an issuer's keys, a certificate and a backend.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde_json::json;
use tempfile::TempDir;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::aws_lc_rs::{cipher_suite, default_provider};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

pub(crate) const ISSUER: &str = "https://tokens.example";
pub(crate) const AUDIENCE: &str = "gf-reapi-cell.gf-rbe.svc";

pub(crate) struct Site {
    folder: TempDir,
    key: EcdsaKeyPair,
    /// Trusts `tls.crt`.
    pub(crate) tls: TlsConnector,
    pub(crate) backend: SocketAddr,
    pub(crate) proxy_core: usize,
}

impl Site {
    /// Writes `jwks.json`, `tls.crt` and `tls.key`, and starts the backend.
    pub(crate) fn new(proxy_core: usize) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let write = |name, text: String| fs::write(folder.path().join(name), text).unwrap();
        let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
        let (x, y) = key.public_key().as_ref()[1..].split_at(32);
        let jwk =
            json!({"kty": "EC", "crv": "P-256", "x": BASE64.encode(x), "y": BASE64.encode(y)});
        write("jwks.json", json!({"keys": [jwk]}).to_string());

        let issued = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        write("tls.crt", issued.cert.pem());
        write("tls.key", issued.signing_key.serialize_pem());
        let mut roots = RootCertStore::empty();
        roots.add(issued.cert.der().clone()).unwrap();
        // One cipher, so that every proxy does the same work.
        let mut provider = default_provider();
        provider.cipher_suites = vec![cipher_suite::TLS13_AES_128_GCM_SHA256];
        let mut tls = ClientConfig::builder_with_provider(Arc::new(provider))
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        tls.alpn_protocols = vec![b"h2".to_vec()];
        Self {
            folder,
            key,
            tls: Arc::new(tls).into(),
            backend: crate::backend::start(),
            proxy_core,
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A token with every verb on `tenant`.
    pub(crate) fn token(&self, tenant: &str) -> String {
        self.sign(tenant, None)
    }

    /// A pull request's token, which has a layer and so is untrusted.
    pub(crate) fn layered_token(&self, tenant: &str) -> String {
        self.sign(
            tenant,
            Some("https://token.actions.githubusercontent.com 1001 refs/pull/7/merge"),
        )
    }

    fn sign(&self, tenant: &str, layer: Option<&str>) -> String {
        let verbs = [
            "cas:Read",
            "cas:Write",
            "actioncache:Read",
            "actioncache:Write",
            "remoteexecution:Run",
        ];
        let now = jiff::Timestamp::now().as_second();
        let mut claims = json!({
            "iss": ISSUER, "aud": AUDIENCE, "sub": "repo:example/web:ref:refs/heads/main",
            "jti": "0".repeat(43), "iat": now, "nbf": now, "exp": now + 86_400,
            "tenant": tenant, "scopes": verbs.map(|verb| format!("{verb} tenant:{tenant}")),
        });
        if let Some(layer) = layer {
            claims["layer"] = layer.into();
        }
        let signed = [json!({"alg": "ES256"}), claims]
            .map(|part| BASE64.encode(part.to_string()))
            .join(".");
        let signature = self.key.sign(&SystemRandom::new(), signed.as_bytes());
        format!("{signed}.{}", BASE64.encode(signature.unwrap()))
    }
}
