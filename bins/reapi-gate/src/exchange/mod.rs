//! The token exchange: a job's or a developer's OIDC token in, a cell token out.

mod form;
mod replay;
mod rules;
mod signing_key;

use std::sync::{Arc, Mutex};

use form::Form;
pub(crate) use form::oauth_error;
use hallpass_core::Context;
use hallpass_core::internal::random;
pub(crate) use replay::Spent;
use rules::Grant;
use serde_json::{Value, json};
pub(crate) use signing_key::SigningKey;
pub use signing_key::generate_signing_key;

use crate::audit::{Identity, Record};
use crate::config::{self, Config, Developers, GitHub, KeySource};
use crate::policy::{Reason, Refusal, Scope};
use crate::token::{Claims, Jwt, KeySet, seconds};

pub(crate) const PATH: &str = "/v1/token/exchange";
pub(crate) const JWKS_PATH: &str = "/.well-known/jwks.json";
/// Seconds by which another replica's clock may be behind this one's.
const BACKDATE: i64 = 30;

pub(crate) struct Exchange {
    pub(crate) issuer: String,
    audience: String,
    leeway: u32,
    signing_key: SigningKey,
    retired_keys: Vec<SigningKey>,
    job_seconds: u32,
    developer_seconds: u32,
    github: Option<(GitHub, Arc<KeySet>)>,
    developers: Vec<(Developers, Arc<KeySet>)>,
}

/// What is about to be minted.
struct Order {
    sub: String,
    grant: Grant,
    git_ref: Option<String>,
    seconds: u32,
}

impl Exchange {
    pub(crate) fn new(
        config: &Config,
        own: &config::Exchange,
        mut open: impl FnMut(KeySource) -> hallpass_core::Result<Arc<KeySet>>,
    ) -> hallpass_core::Result<Self> {
        let read = |file: &String| SigningKey::read(&config.folder.join(file));
        let github = own
            .github
            .as_ref()
            .map(|rule| open(rule.key_source()).map(|keys| (rule.clone(), keys)))
            .transpose()?;
        let developers = own
            .developers
            .iter()
            .map(|rule| Ok((rule.clone(), open(rule.key_source())?)));
        Ok(Self {
            issuer: own.issuer.clone(),
            audience: config.audience.clone(),
            leeway: config.clock_leeway_seconds,
            signing_key: read(&own.signing_key)?,
            retired_keys: own
                .retired_keys
                .iter()
                .map(read)
                .collect::<Result<_, _>>()?,
            job_seconds: own.job_token_seconds,
            developer_seconds: own.developer_token_seconds,
            github,
            developers: developers.collect::<hallpass_core::Result<_>>()?,
        })
    }

    /// The key that signs, then those that are only trusted.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &SigningKey> {
        std::iter::once(&self.signing_key).chain(&self.retired_keys)
    }

    pub(crate) fn jwks(&self) -> Value {
        json!({"keys": self.keys().map(|key| &key.jwk).collect::<Vec<_>>()})
    }

    pub(crate) fn discovery(&self) -> Value {
        let base = self.issuer.trim_end_matches('/');
        json!({
            "issuer": self.issuer,
            "jwks_uri": format!("{base}{JWKS_PATH}"),
            "token_endpoint": format!("{base}{PATH}"),
            "token_endpoint_auth_methods_supported": ["none"],
            "grant_types_supported": [form::GRANT_TYPE],
            "response_types_supported": ["id_token"],
            "subject_types_supported": ["public"],
            "id_token_signing_alg_values_supported": ["ES256"],
        })
    }

    /// Answers one request, and fills in `record` with as much as has been verified.
    pub(crate) async fn exchange(
        &self,
        cx: &Context,
        body: &[u8],
        spent: &Mutex<Spent>,
        record: &mut Record<'_>,
    ) -> Result<Value, Refusal> {
        let form = Form::parse(body)?;
        let wanted = form.tenant.as_deref();
        if let Some(name) = wanted {
            record.set_instance(name);
        }
        let jwt = Jwt::parse(&form.subject_token)?;
        let order = match &self.github {
            Some((github, keys)) if github.issuer == jwt.issuer() => {
                let claims = self
                    .verify(cx, &jwt, keys, github.audience.as_deref())
                    .await?;
                let sub = claims.required_text("sub")?;
                record.identity = subject(&claims, sub);
                let grant = rules::choose(rules::job(github, &claims)?, wanted)?;
                let (jti, expires) = (claims.required_text("jti")?, claims.required_time("exp")?);
                crate::base::lock(spent).spend(jti, expires, seconds(cx.now()))?;
                Order {
                    sub: sub.to_owned(),
                    grant,
                    git_ref: claims.text("ref").map(str::to_owned),
                    seconds: self.job_seconds,
                }
            }
            _ => self.developer(cx, &jwt, wanted, record).await?,
        };
        self.mint(cx, &order, record)
    }

    async fn developer(
        &self,
        cx: &Context,
        jwt: &Jwt<'_>,
        wanted: Option<&str>,
        record: &mut Record<'_>,
    ) -> Result<Order, Refusal> {
        let (mut grants, mut name, mut refusal) = (Vec::new(), None, jwt.unknown_issuer());
        for (rule, keys) in self
            .developers
            .iter()
            .filter(|(rule, _)| rule.issuer == jwt.issuer())
        {
            match self.verify(cx, jwt, keys, rule.audience.as_deref()).await {
                Ok(claims) => {
                    let sub =
                        rules::verified_email(&claims).unwrap_or(claims.required_text("sub")?);
                    record.identity = subject(&claims, sub);
                    name = Some(sub.to_owned());
                    match rules::developer(rule, &claims) {
                        Ok(more) => grants.extend(more),
                        // Of all the refusals, this one tells the developer most.
                        Err(_) if refusal.reason == Reason::UnverifiedEmail => {}
                        Err(denied) => refusal = denied,
                    }
                }
                Err(invalid) if name.is_none() => refusal = invalid,
                // A rule for another audience says less than the one that fitted.
                Err(_) => {}
            }
        }
        let sub = name.filter(|_| !grants.is_empty()).ok_or(refusal)?;
        Ok(Order {
            sub,
            grant: rules::choose(grants, wanted)?,
            git_ref: None,
            seconds: self.developer_seconds,
        })
    }

    async fn verify(
        &self,
        cx: &Context,
        jwt: &Jwt<'_>,
        keys: &KeySet,
        audience: Option<&str>,
    ) -> Result<Claims, Refusal> {
        let (claims, _) = keys.verify(jwt).await?;
        claims.check_audience(audience.unwrap_or(&self.audience))?;
        claims.validity(self.leeway)?.check(seconds(cx.now()))?;
        Ok(claims)
    }

    fn mint(&self, cx: &Context, order: &Order, record: &mut Record<'_>) -> Result<Value, Refusal> {
        let failed = || Reason::Unavailable.because("the gate can't sign a token; try again");
        let jti = random::secret().map_err(|_| failed())?.expose().to_owned();
        let Grant { tenant, verbs } = &order.grant;
        let scopes: Vec<_> = verbs
            .iter()
            .map(|&verb| Scope::On(verb, tenant.clone()).to_string())
            .collect();
        let now = cx.now().as_second();
        let mut claims = json!({
            "iss": self.issuer,
            "aud": self.audience,
            "sub": order.sub,
            "jti": jti,
            "iat": now,
            "nbf": now - BACKDATE,
            "exp": now + i64::from(order.seconds),
            "tenant": tenant.as_str(),
            "scopes": scopes,
        });
        if let Some(git_ref) = &order.git_ref {
            claims["git_ref"] = git_ref.as_str().into();
        }
        let token = self.signing_key.sign(&claims).ok_or_else(failed)?;
        record.minted(tenant, jti, scopes);
        Ok(json!({
            "access_token": token,
            "issued_token_type": form::JWT_TYPE,
            "token_type": "Bearer",
            "expires_in": order.seconds,
        }))
    }
}

fn subject(claims: &Claims, sub: &str) -> Identity {
    Identity::Subject {
        iss: claims.text("iss").unwrap_or_default().to_owned(),
        sub: sub.to_owned(),
    }
}
