//! Finds out the email, the name and other details of an identity, for display.

use jiff::Timestamp;
use serde::Serialize;

use super::endpoints;
use super::identity::{Identity, IdentityType};
use super::scopes::Scopes;
use crate::internal::http::{self, Request};
use crate::jwt::Unverified;
use crate::{Context, Freshness, Result, Token, gcloud};

/// What is known of an identity: from its ID token, else from userinfo, else from its key file or
/// the metadata server. These are for display, and aren't verified.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Claims {
    /// The identity provider that issued the ID token.
    pub issuer: Option<String>,
    /// Its id at the issuer.
    pub subject: Option<String>,
    /// Its email.
    pub email: Option<String>,
    /// A person's full name.
    pub name: Option<String>,
    /// The preferred username, else the email.
    pub username: Option<String>,
    /// The OAuth client that the login was made with.
    pub client_id: Option<String>,
    /// When the ID token was issued.
    pub issued_at: Option<Timestamp>,
    /// When the ID token expires.
    pub expires_at: Option<Timestamp>,
}

impl Claims {
    /// Collects whatever is available, and never fails. A login without the `openid` scope has
    /// working tokens but no claims.
    pub(super) fn of(cx: &Context, identity: &Identity) -> Self {
        let from_google = (identity.provider.identity_type() == IdentityType::User).then(|| {
            let from_token = identity.id_token(cx, None, Freshness::MOMENTARY);
            from_token
                .and_then(|token| Self::in_token(&token))
                .or_else(|_| Self::from_userinfo(cx, identity))
        });
        let mut claims = from_google.and_then(Result::ok).unwrap_or_default();
        claims.email = claims.email.or_else(|| identity.provider.fetch_email(cx));
        claims.username = claims.username.or_else(|| claims.email.clone());
        claims
    }

    pub(super) fn in_token(id_token: &Token) -> Result<Self> {
        Unverified::read(id_token.secret(), "the ID token").map(|claims| Self::read(&claims))
    }

    fn from_userinfo(cx: &Context, identity: &Identity) -> Result<Self> {
        let token = identity.access_token(cx, &Scopes::default(), Freshness::MOMENTARY)?;
        let request = Request::get(endpoints::userinfo(cx)?)
            .bearer(token.secret())
            .network_defaults(gcloud::network);
        let reply = http::send(cx, &request)?.success("log in again")?;
        Ok(Self::read(&Unverified::from_json(reply.json()?)))
    }

    fn read(claims: &Unverified) -> Self {
        Self {
            issuer: claims.text("iss"),
            subject: claims.text("sub"),
            email: claims.text("email"),
            name: claims.text("name"),
            username: claims.text("preferred_username"),
            client_id: claims.text("azp").or_else(|| claims.text("aud")),
            issued_at: claims.time("iat"),
            expires_at: claims.time("exp"),
        }
    }
}
