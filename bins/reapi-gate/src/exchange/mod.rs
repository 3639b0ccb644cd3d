//! The token exchange (RFC 8693). A CI job or a developer sends the OIDC token that their own
//! system gave them, called the subject token, and gets a short-lived token that the gate's gRPC
//! calls accept.
//!
//! A request is parsed (`form`), its subject token is verified (`verification`), the config's rules
//! decide what it gets (`candidate`), and the new token is signed (`signing_key`).

mod candidate;
mod dry_run;
mod form;
mod job_fields;
mod replay;
mod signing_key;
mod verification;

use std::sync::{Arc, Mutex};

use candidate::{Candidate, Grant};
use form::Form;
pub(crate) use form::oauth_error;
use hallpass_core::Context;
use hallpass_core::internal::random;
pub(crate) use replay::UsedTokens;
use serde_json::{Value, json};
pub(crate) use signing_key::SigningKey;
pub use signing_key::generate_signing_key;
use url::Url;
use verification::{SubjectVerifier, failed_check};

use crate::audit::{Identity, Record};
use crate::config::{self, Config, KeySource, LoginOffer, Section};
use crate::policy::admission::Table;
use crate::policy::{Reason, Refusal, Scope};
use crate::token::{Jwt, KeySet, seconds};

pub(crate) const PATH: &str = "/v1/token/exchange";
pub(crate) const JWKS_PATH: &str = "/.well-known/jwks.json";
/// How many seconds in the past a minted token's `nbf` is, since another replica's clock may be
/// behind.
const BACKDATE: i64 = 30;

/// The exchange of one loaded config.
pub(crate) struct Exchange {
    /// The gate's URL, which is the `iss` of minted tokens.
    pub(crate) issuer: String,
    /// The `aud` of minted tokens.
    audience: String,
    /// The gate's URL, if every table for jobs accepts it as the audience. The discovery document
    /// then tells clients to ask for it.
    advertised_audience: Option<String>,
    signing_key: SigningKey,
    retired_keys: Vec<SigningKey>,
    job_seconds: u32,
    developer_seconds: u32,
    subjects: SubjectVerifier,
    logins: Vec<LoginOffer>,
}

/// A signed token, with the parts of it that the reply and the audit row repeat.
struct Minted {
    token: String,
    jti: String,
    scopes: Vec<String>,
    seconds: u32,
}

/// Whether a job can switch to the audience `url` and still match the rules of `section`. A rule
/// with its own condition on `aud` may expect the audience that jobs asked for until now.
fn suits_jobs(section: &Section, url: &str) -> bool {
    let mut conditions = section.rules.iter().flat_map(|rule| &rule.conditions);
    section.table == Table::Developers
        || (section.audience.accepts(url) && conditions.all(|condition| condition.claim != "aud"))
}

impl Exchange {
    pub(crate) fn new(
        config: &Config,
        own: &config::Exchange,
        mut open: impl FnMut(KeySource) -> hallpass_core::Result<Arc<KeySet>>,
    ) -> hallpass_core::Result<Self> {
        let read = |file: &String| SigningKey::read(&config.folder.join(file));
        let audiences = config.audiences();
        let sections = own.sections(&audiences);
        let advertised_audience = (audiences.gate_url())
            .filter(|url| sections.iter().all(|section| suits_jobs(section, url)));
        let sections = sections
            .into_iter()
            .map(|section| open(section.keys.clone()).map(|keys| (section, keys)));
        Ok(Self {
            issuer: own.issuer.clone(),
            audience: config.audience.clone(),
            advertised_audience: advertised_audience.map(str::to_owned),
            signing_key: read(&own.signing_key)?,
            retired_keys: own
                .retired_keys
                .iter()
                .map(read)
                .collect::<Result<_, _>>()?,
            job_seconds: own.job_token_seconds,
            developer_seconds: own.developer_token_seconds,
            subjects: SubjectVerifier {
                sections: sections.collect::<Result<_, _>>()?,
                leeway: config.clock_leeway_seconds,
            },
            logins: own.login_offers(),
        })
    }

    /// The signing key, followed by the retired keys, which only verify.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &SigningKey> {
        std::iter::once(&self.signing_key).chain(&self.retired_keys)
    }

    pub(crate) fn jwks(&self) -> Value {
        json!({"keys": self.keys().map(|key| &key.jwk).collect::<Vec<_>>()})
    }

    /// The document at `/.well-known/openid-configuration`.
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
            "hallpass_audience": self.advertised_audience,
            "hallpass_logins": self.logins,
        })
    }

    /// Answers one request, and writes what it has verified to the audit `record`.
    pub(crate) async fn exchange(
        &self,
        cx: &Context,
        body: &[u8],
        spent: &Mutex<UsedTokens>,
        record: &mut Record<'_>,
    ) -> Result<Value, Refusal> {
        let form = Form::parse(body)?;
        if let Some(name) = &form.requested.tenant {
            record.set_instance(name);
        }
        form.targets
            .iter()
            .try_for_each(|target| self.check_target(target))?;
        let jwt = Jwt::parse(&form.subject_token)?;
        let facts = record.subject.insert(Box::default());
        let candidate = self
            .subjects
            .verify(cx, &jwt)
            .await
            .inspect_err(|refusal| {
                facts.reject_claims.extend(failed_check(refusal));
            })?;
        facts.job = job_fields::for_audit(&candidate.claims);
        record.identity = Identity::Subject {
            iss: jwt.issuer().to_owned(),
            sub: candidate.name()?.to_owned(),
        };
        let grant = candidate.grant(&form.requested).inspect_err(|_| {
            facts.reject_claims = candidate.failed_claims();
        })?;
        if grant.is_single_use {
            let claims = &candidate.claims;
            let (jti, expires) = (claims.required_text("jti")?, claims.required_time("exp")?);
            crate::base::lock(spent).spend(jti, expires, seconds(cx.now()))?;
        }

        let minted = self.mint(cx, &candidate, &grant)?;
        facts.layer = grant.layer.as_ref().map(ToString::to_string);
        record.minted(&grant.tenant, minted.jti, minted.scopes);
        let mut reply = json!({
            "access_token": minted.token,
            "issued_token_type": form::JWT_TYPE,
            "token_type": "Bearer",
            "expires_in": minted.seconds,
        });
        if form.requested.verbs.is_some() {
            reply["scope"] = grant.scope().into();
        }
        Ok(reply)
    }

    /// Whether the exchange has rules for tokens from `issuer`.
    pub(crate) fn knows(&self, issuer: &str) -> bool {
        self.subjects
            .sections
            .iter()
            .any(|(section, _)| section.keys.issuer == issuer)
    }

    /// Checks a request's `audience` or `resource`. It must be the gate's audience, or a URL of any
    /// scheme with the gate's host and port.
    fn check_target(&self, target: &str) -> Result<(), Refusal> {
        let place = |url: &str| {
            let url = Url::parse(
                &url.replacen("grpc://", "http://", 1)
                    .replacen("grpcs://", "https://", 1),
            )
            .ok()?;
            Some((url.host()?.to_owned(), url.port_or_known_default()))
        };
        if target == self.audience
            || place(target).is_some_and(|asked| Some(asked) == place(&self.issuer))
        {
            return Ok(());
        }
        Err(Reason::UnknownTarget.because(format!(
            "this gate's tokens are for no other service; leave out `audience` and `resource`, or give `{}`",
            self.audience
        )))
    }

    fn mint(
        &self,
        cx: &Context,
        candidate: &Candidate<'_>,
        grant: &Grant,
    ) -> Result<Minted, Refusal> {
        let failed = || Reason::Unavailable.because("the gate can't sign a token; try again");
        let jti = random::secret().map_err(|_| failed())?.expose().to_owned();
        let scopes: Vec<_> = (grant.verbs.iter())
            .map(|&verb| Scope::On(verb, grant.tenant.clone()).to_string())
            .collect();
        let (seconds, git_ref) = match candidate.is_developer() {
            true => (self.developer_seconds, None),
            false => (self.job_seconds, job_fields::git_ref(&candidate.claims)),
        };
        let now = cx.now().as_second();
        let mut claims = json!({
            "iss": self.issuer,
            "aud": self.audience,
            "sub": candidate.name()?,
            "jti": jti,
            "iat": now,
            "nbf": now - BACKDATE,
            "exp": now + i64::from(seconds),
            "tenant": grant.tenant.as_str(),
            "scopes": scopes,
        });
        if let Some(git_ref) = git_ref {
            claims["git_ref"] = git_ref.into();
        }
        if let Some(layer) = &grant.layer {
            claims["layer"] = layer.to_string().into();
        }
        Ok(Minted {
            token: self.signing_key.sign(&claims).ok_or_else(failed)?,
            jti,
            scopes,
            seconds,
        })
    }
}
