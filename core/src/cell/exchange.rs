//! The cell's token exchange (RFC 8693): a source that wraps an identity's OIDC token.

use std::fmt::{self, Display};

use serde::Deserialize;
use url::Url;

use crate::cache::{Key, Source};
use crate::internal::http::{self, Request};
use crate::{Context, Error, ErrorKind, Freshness, Result, Secret, Token, jwt};

/// An identity that the cell may accept.
pub(super) trait Subject: Display {
    fn key(&self) -> Key;

    /// Called for each attempt, since the cell takes some tokens only once.
    fn token(&self, cx: &Context) -> Result<Secret>;
}

pub(super) struct Exchange {
    pub(super) url: Url,
    pub(super) tenant: Option<String>,
    pub(super) subject: Box<dyn Subject>,
}

#[derive(Deserialize)]
struct Issued {
    access_token: Secret,
}

impl Source for Exchange {
    fn key(&self) -> Key {
        let key = self.subject.key().with("exchange", self.url.as_str());
        key.with("tenant", self.tenant.as_deref().unwrap_or_default())
    }

    fn mint(&self, cx: &Context, _: Freshness) -> Result<Token> {
        let mut fields = vec![
            (
                "grant_type",
                "urn:ietf:params:oauth:grant-type:token-exchange",
            ),
            ("subject_token_type", "urn:ietf:params:oauth:token-type:jwt"),
        ];
        fields.extend(self.tenant.as_deref().map(|tenant| ("tenant", tenant)));
        let reply = http::send_fresh(cx, || {
            let subject = self.subject.token(cx)?;
            Ok(Request::form(
                self.url.clone(),
                &fields,
                &[("subject_token", &subject)],
            ))
        })?;
        let reply = reply.or_refusal(|refusal| {
            Error::new(
                ErrorKind::Refused,
                format!("the cell refused {}: {refusal}", self.subject),
                "check the exchange URL and the tenant, or ask the cell's owners for access",
            )
        })?;

        let token = jwt::token(reply.json::<Issued>()?.access_token, reply.origin())?;
        if token.time_left(cx.now()).is_some_and(|left| left.is_zero()) {
            let cause = format!("the token in {} has expired already", reply.origin());
            return Err(Error::new(
                ErrorKind::Expired,
                cause,
                "check this machine's clock",
            ));
        }
        Ok(token)
    }
}

impl Display for Exchange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cell = self.url.origin().ascii_serialization();
        write!(f, "{}, exchanged at {cell}", self.subject)
    }
}
