//! The client of the gate's token exchange (RFC 8693), which trades an OIDC token for a cell token.

use std::fmt::{self, Display};

use serde::Deserialize;

use super::gate::{DEFAULT_HOST, Gate};
use crate::cache::{Key, Revocable, Source};
use crate::internal::http::{self, Refusal, Reply, Request};
use crate::{Context, Error, ErrorKind, Freshness, Result, Secret, Token, jwt};

/// An identity with an OIDC token to exchange, which the RFC calls the subject token.
pub(super) trait Subject: Display {
    /// A cache key that no other identity has.
    fn key(&self) -> Key;

    /// Gets the OIDC token.
    fn token(&self, cx: &Context) -> Result<Secret>;

    /// Whether this identity can get a token for any audience, and the user hasn't configured one.
    fn may_choose_audience(&self) -> bool {
        false
    }

    /// A token for `audience`. It is called only if [`Self::may_choose_audience`] holds.
    fn token_for(&self, cx: &Context, _audience: &str) -> Result<Secret> {
        self.token(cx)
    }

    /// Whether it is a person's login. The gate accepts such a token more than once, and if it
    /// refuses one, logging in again may help.
    fn is_a_login(&self) -> bool {
        false
    }
}

pub(super) struct Exchange {
    pub(super) gate: Gate,
    pub(super) tenant: Option<String>,
    pub(super) subject: Box<dyn Subject>,
}

#[derive(Deserialize)]
struct Issued {
    access_token: Secret,
}

impl Exchange {
    /// Asks for a cell token, with the best audience that the subject can get.
    ///
    /// The gate's URL is preferred, because a token for the default audience would open other gates
    /// too. The first choice can be wrong, as when discovery and the exchange reach replicas of
    /// different releases. The refusal then names the other audience, which is tried once.
    fn ask(&self, cx: &Context) -> Result<Reply> {
        if !self.subject.may_choose_audience() {
            return self.send(cx, || self.subject.token(cx));
        }
        let (first, second) = match self.gate.own_audience(cx) {
            Some(url) => (url, DEFAULT_HOST.to_owned()),
            None => (DEFAULT_HOST.to_owned(), self.gate.url_as_audience()),
        };
        let reply = self.send(cx, || self.subject.token_for(cx, &first))?;
        let wants_second = format!("`aud` lacks `{second}`");
        if reply.status() == 400 && reply.refusal().message.contains(&wants_second) {
            return self.send(cx, || self.subject.token_for(cx, &second));
        }
        Ok(reply)
    }

    fn send(&self, cx: &Context, subject_token: impl Fn() -> Result<Secret>) -> Result<Reply> {
        let mut fields = vec![
            (
                "grant_type",
                "urn:ietf:params:oauth:grant-type:token-exchange",
            ),
            ("subject_token_type", "urn:ietf:params:oauth:token-type:jwt"),
        ];
        fields.extend(self.tenant.as_deref().map(|tenant| ("tenant", tenant)));
        // The gate may accept a job's token only once, so each retry gets a new one. A login's
        // token is reused, since getting another uses up a refresh token.
        let mut kept = None;
        http::send_fresh(cx, || {
            let subject = kept.take().map_or_else(&subject_token, Ok)?;
            kept = self.subject.is_a_login().then(|| subject.clone());
            Ok(Request::form(
                self.gate.exchange_url().clone(),
                &fields,
                &[("subject_token", &subject)],
            ))
        })
    }

    fn refused(&self, cx: &Context, refusal: &Refusal) -> Error {
        let needs_new_login = self.subject.is_a_login() && refusal.code == "invalid_grant";
        let advice = needs_new_login
            .then(|| self.gate.login_advice(cx))
            .flatten();
        Error::new(
            ErrorKind::Refused,
            format!("the cell refused {}: {refusal}", self.subject),
            advice.as_deref().unwrap_or(
                "check the exchange URL and the tenant, or ask the cell's owners for access",
            ),
        )
    }

    /// Fails only if the gate says that no rule admits the subject.
    pub(super) fn check_not_denied(&self, cx: &Context) -> Result<()> {
        match self.ask(cx).map(|reply| reply.refusal()) {
            Ok(refusal) if refusal.code == "access_denied" => Err(self.refused(cx, &refusal)),
            _ => Ok(()),
        }
    }

    /// Checks that the gate admits the subject. Being told to choose among several tenants counts
    /// as admitted.
    pub(super) fn check_admitted(&self, cx: &Context) -> Result<()> {
        let reply = self.ask(cx)?;
        if self.tenant.is_none() && reply.refusal().code == "invalid_request" {
            return Ok(());
        }
        reply
            .or_refusal(|refusal| self.refused(cx, &refusal))
            .map(drop)
    }
}

impl Source for Exchange {
    fn key(&self) -> Key {
        let key = self
            .subject
            .key()
            .with("exchange", self.gate.exchange_url().as_str());
        key.with("tenant", self.tenant.as_deref().unwrap_or_default())
    }

    fn mint(&self, cx: &Context, _: Freshness) -> Result<Token> {
        let reply = self
            .ask(cx)?
            .or_refusal(|refusal| self.refused(cx, &refusal))?;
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

impl Revocable for Exchange {
    fn is_withdrawn(&self, cx: &Context, token: &Token) -> bool {
        self.gate.has_withdrawn_key(cx, token)
    }
}

impl Display for Exchange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cell = self.gate.exchange_url().origin().ascii_serialization();
        write!(f, "{}, exchanged at {cell}", self.subject)
    }
}
