//! Authenticates a gRPC call. Its bearer token must have a trusted issuer, a good signature, the
//! right audience, valid times, a tenant and scopes.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use http::HeaderMap;
use http::header::AUTHORIZATION;
use serde_json::Value;

use super::cache::{Cache, Entry};
use super::{Claims, Jwt, KeySet, seconds};
use crate::base::lock;
use crate::config::{Audience, Audiences, Issuer, Subject};
use crate::policy::admission::LayerName;
use crate::policy::{Caller, Reason, Refusal, Scope, Tenant};

/// An issuer whose tokens are accepted on calls: the gate's own exchange, or an entry of
/// `[[issuers]]`.
pub(crate) struct TrustedIssuer {
    keys: Arc<KeySet>,
    audience: Audience,
    /// If the config lists subjects, they give each caller's tenant and scopes, and the token's own
    /// are ignored.
    subjects: Option<HashMap<String, Subject>>,
}

impl TrustedIssuer {
    pub(crate) fn own(keys: KeySet, audience: &str) -> Self {
        Self {
            keys: Arc::new(keys),
            audience: Audience::only(audience),
            subjects: None,
        }
    }

    pub(crate) fn listed(issuer: &Issuer, keys: Arc<KeySet>, audiences: &Audiences<'_>) -> Self {
        let by_sub = |all: &Vec<Subject>| {
            all.iter()
                .map(|one| (one.sub.clone(), one.clone()))
                .collect()
        };
        Self {
            keys,
            audience: audiences.of(&issuer.issuer, issuer.audience.as_ref()),
            subjects: issuer.subjects.as_ref().map(by_sub),
        }
    }

    fn grant(&self, sub: &str, claims: &Claims) -> Result<(Tenant, Vec<Scope>), Refusal> {
        if let Some(subjects) = &self.subjects {
            let subject = subjects.get(sub).ok_or_else(|| {
                let sub = crate::base::clip(sub);
                Reason::UnknownSubject.because(format!(
                    "`{sub}` has no tenant; add it to the issuer's `subjects`"
                ))
            })?;
            return Ok((subject.tenant.clone(), subject.scopes()));
        }
        let tenant = claims
            .text("tenant")
            .and_then(Tenant::parse)
            .ok_or_else(|| {
                Reason::InvalidTenant
                    .because(format!("the token's `tenant` must be {}", Tenant::FORM))
            })?;
        let scopes = claims.0.get("scopes").and_then(|scopes| {
            scopes
                .as_array()?
                .iter()
                .map(|scope| Scope::parse(scope.as_str()?))
                .collect()
        });
        let scopes = scopes.ok_or_else(|| {
            Reason::InvalidScopes.because(
                "the token's `scopes` must be an array of `VERB tenant:NAME` or `system:*`",
            )
        })?;
        Ok((tenant, scopes))
    }

    /// The token's layer. A malformed claim is refused, because ignoring it could send the caller's
    /// writes to the tenant's own entries. If the config lists `subjects` for the issuer, only the
    /// config decides what a token may do, and the claim is ignored.
    fn layer(&self, claims: &Claims) -> Result<Option<String>, Refusal> {
        match claims.0.get("layer").filter(|_| self.subjects.is_none()) {
            None | Some(Value::Null) => Ok(None),
            Some(Value::String(name)) if (1..=LayerName::MAX_BYTES).contains(&name.len()) => {
                Ok(Some(name.clone()))
            }
            Some(_) => Err(Reason::MalformedToken.because(format!(
                "the token's `layer` must be a string of 1 to {} bytes",
                LayerName::MAX_BYTES
            ))),
        }
    }
}

pub(crate) struct Verifier {
    issuers: HashMap<String, TrustedIssuer>,
    leeway: u32,
    cache: Mutex<Cache>,
}

impl Verifier {
    pub(crate) fn new(issuers: HashMap<String, TrustedIssuer>, leeway: u32) -> Self {
        Self {
            issuers,
            leeway,
            cache: Mutex::default(),
        }
    }

    /// Verifies the request's `authorization: Bearer` header, of which there must be exactly one.
    pub(crate) async fn authenticate(
        &self,
        headers: &HeaderMap,
        now: impl Fn() -> jiff::Timestamp,
    ) -> Result<Arc<Caller>, Refusal> {
        let mut values = headers.get_all(AUTHORIZATION).iter();
        let value = match (values.next(), values.next()) {
            (Some(value), None) => value,
            (None, _) => {
                return Err(Reason::MissingToken
                    .because("the call has no token; set Bazel's --credential_helper"));
            }
            _ => {
                return Err(Reason::MultipleTokens
                    .because("the call has several `authorization` headers; send one"));
            }
        };
        match str::from_utf8(value.as_bytes())
            .ok()
            .and_then(|value| value.split_once(' '))
        {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => {
                self.verify(token.trim_start_matches(' '), now).await
            }
            _ => Err(Reason::MalformedToken.because("`authorization` is not `Bearer JWT`")),
        }
    }

    /// Verifies `token`, or finds it in the cache. `now` is a function because fetching keys may
    /// take a while.
    pub(crate) async fn verify(
        &self,
        token: &str,
        now: impl Fn() -> jiff::Timestamp,
    ) -> Result<Arc<Caller>, Refusal> {
        let remembered = lock(&self.cache).get(token, seconds(now()));
        match remembered {
            Some(caller) => Ok(caller),
            // Boxed, so that this rarely used future doesn't enlarge the future of every call.
            None => Box::pin(self.verify_uncached(token, now)).await,
        }
    }

    async fn verify_uncached(
        &self,
        token: &str,
        now: impl Fn() -> jiff::Timestamp,
    ) -> Result<Arc<Caller>, Refusal> {
        let jwt = Jwt::parse(token)?;
        let issuer = self
            .issuers
            .get(jwt.issuer())
            .ok_or_else(|| jwt.unknown_issuer())?;
        let (claims, key) = issuer.keys.verify(&jwt).await?;
        claims.check_audience(&issuer.audience)?;
        let (sub, jti) = (claims.required_text("sub")?, claims.required_text("jti")?);
        claims.required_time("nbf")?;
        let (validity, now) = (claims.validity(self.leeway)?, seconds(now()));
        validity.check(now)?;
        let (tenant, scopes) = issuer.grant(sub, &claims)?;
        let caller = Arc::new(Caller {
            iss: jwt.issuer().to_owned(),
            sub: sub.to_owned(),
            jti: jti.to_owned(),
            tenant,
            scopes,
            worker_image_digest: claims.text("worker_image_digest").map(str::to_owned),
            git_ref: claims.text("git_ref").map(str::to_owned),
            layer: issuer.layer(&claims)?,
        });
        let entry = Entry {
            caller: Arc::clone(&caller),
            validity,
            key,
            keys: Arc::clone(&issuer.keys),
        };
        lock(&self.cache).insert(token, entry, now);
        Ok(caller)
    }
}
