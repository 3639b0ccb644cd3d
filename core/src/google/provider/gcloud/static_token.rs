//! An access token that the user supplied to gcloud in a variable or a file. Its expiry is unknown,
//! so it is never cached.

use crate::cache::Key;
use crate::gcloud::Properties;
use crate::google::identity::{self, IdentityType, Provider};
use crate::google::scopes::Scopes;
use crate::google::token_info::TokenInfo;
use crate::{Context, Error, Freshness, Result, Secret, Token};

pub(super) struct StaticToken {
    token: Token,
    project: Option<String>,
}

impl StaticToken {
    pub(super) fn new(text: &str, origin: &str, properties: &Properties) -> Result<Self> {
        let token = Token::new(Secret::new(text.trim()), None, origin).map_err(|error| {
            Error::invalid(
                error.reason(),
                "put an access token there, and nothing else",
            )
        })?;
        Ok(Self {
            token,
            project: properties.get("core/project"),
        })
    }
}

impl Provider for StaticToken {
    fn key(&self) -> Key {
        Key::default().with("given", self.token.secret().expose())
    }

    fn identity_type(&self) -> IdentityType {
        IdentityType::ServiceAccount
    }

    fn fetch_email(&self, cx: &Context) -> Option<String> {
        TokenInfo::of(cx, &self.token).ok()?.email
    }

    fn project(&self, _: &Context) -> Option<String> {
        self.project.clone()
    }

    fn mint_access(&self, cx: &Context, scopes: &Scopes, _: Freshness) -> Result<Token> {
        if scopes.are_narrow() {
            let granted = TokenInfo::of(cx, &self.token)?.scopes;
            scopes.check_no_broader(&granted, "the token that gcloud was given")?;
            scopes.check_within(&granted, "gcp-auth login")?;
        }
        Ok(self.token.clone())
    }

    fn mint_id(&self, _: &Context, _: Option<&str>) -> Result<Token> {
        Err(identity::no_id_token(
            "the access token that gcloud was given has no ID token",
        ))
    }
}
