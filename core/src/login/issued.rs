//! The reply of an OAuth token endpoint.

use jiff::Timestamp;
use serde::Deserialize;

use crate::internal::http::{self, Refusal, Request, unusable};
use crate::internal::lenient;
use crate::token::expiry_after;
use crate::{Context, Error, Result, Secret, Token, jwt};

#[derive(Default, Deserialize)]
#[serde(default)]
struct Fields {
    #[serde(deserialize_with = "lenient::optional_secret")]
    access_token: Option<Secret>,
    #[serde(deserialize_with = "lenient::optional_u64")]
    expires_in: Option<u64>,
    #[serde(deserialize_with = "lenient::optional_secret")]
    id_token: Option<Secret>,
    #[serde(deserialize_with = "lenient::optional_secret")]
    refresh_token: Option<Secret>,
    #[serde(deserialize_with = "lenient::optional_text")]
    scope: Option<String>,
}

/// The tokens in a successful reply.
pub(crate) struct Issued {
    fields: Fields,
    asked_at: Timestamp,
    origin: String,
}

impl Issued {
    /// Sends a token request. `explain` turns a refusal into an error that fits the caller.
    pub(crate) fn request(
        cx: &Context,
        build: impl FnMut() -> Result<Request>,
        explain: impl FnOnce(Refusal) -> Error,
    ) -> Result<Self> {
        let asked_at = cx.now();
        let reply = http::send_fresh(cx, build)?.or_refusal(explain)?;
        Ok(Self {
            fields: reply.json()?,
            asked_at,
            origin: reply.origin(),
        })
    }

    pub(crate) fn access_token(&self) -> Result<Token> {
        let secret = self
            .fields
            .access_token
            .clone()
            .ok_or_else(|| self.lacks("access_token"))?;
        Token::new(
            secret,
            expiry_after(self.asked_at, self.fields.expires_in),
            &self.origin,
        )
    }

    pub(crate) fn has_id_token(&self) -> bool {
        self.fields.id_token.is_some()
    }

    pub(crate) fn id_token(&self) -> Result<Token> {
        let secret = self
            .fields
            .id_token
            .clone()
            .ok_or_else(|| self.lacks("id_token"))?;
        jwt::token(secret, &self.origin)
    }

    pub(crate) fn refresh_token(&self) -> Option<&Secret> {
        self.fields.refresh_token.as_ref()
    }

    pub(crate) fn scope(&self) -> Option<&str> {
        self.fields.scope.as_deref()
    }

    fn lacks(&self, field: &str) -> Error {
        unusable(format!("{} has no `{field}`", self.origin))
    }
}
