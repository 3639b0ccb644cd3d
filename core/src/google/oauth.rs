//! Replies of Google's token endpoints, and what their refusals mean.

use jiff::Timestamp;
use serde::Deserialize;

use super::scopes::Scopes;
use crate::internal::http::{self, Refusal, Request, unusable};
use crate::internal::lenient;
use crate::token::expiry_after;
use crate::{Context, Error, ErrorKind, Result, Secret, Token, jwt};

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

/// What a token endpoint issued.
pub(super) struct Issued {
    fields: Fields,
    asked_at: Timestamp,
    origin: String,
}

impl Issued {
    /// Sends a token request. `explain` turns a refusal into an error that fits the caller.
    pub(super) fn request(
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

    pub(super) fn access_token(&self) -> Result<Token> {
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

    pub(super) fn has_id_token(&self) -> bool {
        self.fields.id_token.is_some()
    }

    pub(super) fn id_token(&self) -> Result<Token> {
        let secret = self
            .fields
            .id_token
            .clone()
            .ok_or_else(|| self.lacks("id_token"))?;
        jwt::token(secret, &self.origin)
    }

    pub(super) fn refresh_token(&self) -> Option<&Secret> {
        self.fields.refresh_token.as_ref()
    }

    pub(super) fn scopes(&self) -> Option<Scopes> {
        self.fields.scope.as_ref().map(|list| Scopes::new([list]))
    }

    fn lacks(&self, field: &str) -> Error {
        unusable(format!("{} has no `{field}`", self.origin))
    }
}

/// A refusal that has no meaning of its own, with Google's message.
pub(super) fn refused(what: &str, refusal: &Refusal, next_step: &str) -> Error {
    Error::new(
        ErrorKind::Refused,
        format!("Google refused {what}: {refusal}"),
        next_step,
    )
}

pub(super) fn reauthentication_needed(login: &str) -> Error {
    Error::new(
        ErrorKind::ReauthenticationNeeded,
        "reauthentication needed: your organization limits how long a login lasts",
        format!("run `{login}`"),
    )
}

pub(super) fn expired(details: impl std::fmt::Display, login: &str) -> Error {
    let cause = format!("credentials expired or revoked: {details}");
    Error::new(ErrorKind::Expired, cause, format!("run `{login}`"))
}

/// The scopes that Google says `token` has.
pub(super) fn granted_scopes(cx: &Context, token: &Token) -> Result<Scopes> {
    let url = super::endpoints::beside_token(cx, "tokeninfo")?;
    let request = Request::form(url, &[], &[("access_token", token.secret())]);
    let reply = http::send(cx, &request)?.success("log in again")?;
    Ok(Scopes::new(reply.json::<Fields>()?.scope))
}
