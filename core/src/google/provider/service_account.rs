//! Gets tokens with a service account's private key, by signing a JWT assertion.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{RSA_PKCS1_SHA256, RsaKeyPair};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::Deserialize;
use serde_json::json;
use url::Url;

use crate::cache::Key;
use crate::google::credential_file::CredentialFile;
use crate::google::identity::{self, IdentityType, Provider};
use crate::google::oauth::{self, Issued};
use crate::google::scopes::Scopes;
use crate::google::{advice, endpoints};
use crate::internal::http::{Refusal, Request};
use crate::internal::lenient;
use crate::internal::pem::Pem;
use crate::{Context, Error, ErrorKind, Freshness, Result, Secret, Token, gcloud};

/// Google refuses an assertion that is dated in the future, so allow for a clock that is a little
/// fast.
const BACKDATE_SECONDS: i64 = 10;

pub(super) struct ServiceAccountKey {
    fields: Fields,
    token_url: Url,
    origin: String,
}

#[derive(Deserialize)]
struct Fields {
    #[serde(deserialize_with = "lenient::text")]
    client_email: String,
    #[serde(deserialize_with = "lenient::secret")]
    private_key: Secret,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    private_key_id: Option<String>,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    project_id: Option<String>,
    #[serde(default, deserialize_with = "lenient::optional_parsed")]
    token_uri: Option<Url>,
}

impl ServiceAccountKey {
    pub(super) fn new(cx: &Context, file: &CredentialFile) -> Result<Self> {
        let fields: Fields = file.fields()?;
        let token_url = endpoints::token(cx, fields.token_uri.clone())?;
        Ok(Self {
            fields,
            token_url,
            origin: file.origin.clone(),
        })
    }

    /// Signs an assertion that has the claim `name`, and exchanges it for a token.
    fn assert(&self, cx: &Context, name: &str, value: &str) -> Result<Issued> {
        let issued_at = cx.now().as_second() - BACKDATE_SECONDS;
        let email = &self.fields.client_email;
        let mut header = json!({"alg": "RS256", "typ": "JWT"});
        if let Some(id) = &self.fields.private_key_id {
            header["kid"] = id.as_str().into();
        }
        let claims = json!({
            "iss": email,
            "sub": email,
            // The audience is always Google's public URL, even when the request goes to another.
            "aud": endpoints::TOKEN,
            "iat": issued_at,
            "exp": issued_at + 3600,
            name: value,
        });
        let message = [header, claims]
            .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()))
            .join(".");
        let signature = self.sign(&message)?;
        let assertion = Secret::new(format!(
            "{message}.{}",
            BASE64_URL_SAFE_NO_PAD.encode(signature)
        ));
        let grant = [("grant_type", "urn:ietf:params:oauth:grant-type:jwt-bearer")];
        let request = Request::form(self.token_url.clone(), &grant, &[("assertion", &assertion)])
            .network_defaults(gcloud::network);
        Issued::request(cx, || Ok(request.clone()), |refusal| self.explain(&refusal))
    }

    fn sign(&self, message: &str) -> Result<Vec<u8>> {
        let origin = format!("{}: `private_key`", self.origin);
        let invalid =
            |problem: &str| Error::invalid(format!("{origin}: {problem}"), "download a new key");
        let not_rsa = || invalid("expected an RSA key in PEM, PKCS#8 or PKCS#1");
        let text = self.fields.private_key.expose();
        if !text.contains("-----BEGIN") {
            return Err(not_rsa());
        }
        let der = Pem::new(text, &origin).private_key()?;
        let key = RsaKeyPair::from_pkcs8(&der)
            .or_else(|first| RsaKeyPair::from_der(&der).map_err(|second| [first, second]));
        let key = key.map_err(|reasons| {
            let is = |name| reasons.iter().any(|reason| reason.description_() == name);
            match is("TooSmall") || is("TooLarge") {
                true => invalid("an RSA key must have 2048 to 8192 bits, and this one doesn't"),
                false => not_rsa(),
            }
        })?;
        let mut signature = vec![0; key.public_modulus_len()];
        key.sign(
            &RSA_PKCS1_SHA256,
            &SystemRandom::new(),
            message.as_bytes(),
            &mut signature,
        )
        .map_err(|_| not_rsa())?;
        Ok(signature)
    }

    fn explain(&self, refusal: &Refusal) -> Error {
        let key = format!("the key of {}", self.fields.client_email);
        match refusal.code.as_str() {
            "invalid_grant" => Error::new(
                ErrorKind::Expired,
                format!("credentials expired or revoked: Google refused {key}: {refusal}"),
                match advice::blames_time(refusal) {
                    true => "correct this machine's clock",
                    false => "check that the key and its account still exist and are enabled",
                },
            ),
            _ => oauth::refused(
                &key,
                refusal,
                "check the scopes, and that the account is enabled",
            ),
        }
    }
}

impl Provider for ServiceAccountKey {
    fn key(&self) -> Key {
        Key::default()
            .with("service_account", &self.fields.client_email)
            .with("private_key", self.fields.private_key.expose())
            .with("token_url", self.token_url.as_str())
    }

    fn identity_type(&self) -> IdentityType {
        IdentityType::ServiceAccount
    }

    fn email(&self) -> Option<String> {
        Some(self.fields.client_email.clone())
    }

    fn project(&self, _: &Context) -> Option<String> {
        self.fields.project_id.clone()
    }

    fn has_exact_scopes(&self) -> bool {
        true
    }

    fn mint_access(&self, cx: &Context, scopes: &Scopes, _: Freshness) -> Result<Token> {
        self.assert(cx, "scope", &scopes.or_cloud_platform().joined())?
            .access_token()
    }

    fn mint_id(&self, cx: &Context, audience: Option<&str>) -> Result<Token> {
        self.assert(
            cx,
            "target_audience",
            identity::required_audience(audience)?,
        )?
        .id_token()
    }
}
