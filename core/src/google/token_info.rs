//! Asks Google's `tokeninfo` endpoint for an access token's scopes, owner and expiry.

use jiff::Timestamp;
use serde::Deserialize;

use super::endpoints;
use super::scopes::Scopes;
use crate::internal::http::{self, Request};
use crate::internal::lenient;
use crate::token::expiry_after;
use crate::{Context, Result, Token, gcloud};

pub(super) struct TokenInfo {
    pub(super) scopes: Scopes,
    pub(super) email: Option<String>,
    pub(super) expires_at: Option<Timestamp>,
}

#[derive(Deserialize)]
struct Fields {
    #[serde(deserialize_with = "lenient::text")]
    scope: String,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    email: Option<String>,
    #[serde(default, deserialize_with = "lenient::optional_u64")]
    expires_in: Option<u64>,
}

impl TokenInfo {
    pub(super) fn of(cx: &Context, token: &Token) -> Result<Self> {
        let url = endpoints::beside_token(cx, "tokeninfo")?;
        let request = Request::form(url, &[], &[("access_token", token.secret())])
            .network_defaults(gcloud::network);
        let asked_at = cx.now();
        let fields = http::send(cx, &request)
            .and_then(|reply| {
                reply
                    .success("get a new token, or ask for no scopes")?
                    .json::<Fields>()
            })
            .map_err(|error| error.during("can't learn the token's scopes"))?;
        Ok(Self {
            scopes: Scopes::new([fields.scope]),
            email: fields.email,
            expires_at: expiry_after(asked_at, fields.expires_in),
        })
    }
}
