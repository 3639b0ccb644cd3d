//! Parses the form of a token exchange request (RFC 8693), and turns a refusal into an OAuth error.

use std::collections::HashMap;

use http::StatusCode;
use serde_json::{Value, json};

use crate::base::clip;
use crate::policy::{Code, Reason, Refusal, Tenant, Verb};

pub(super) const GRANT_TYPE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
pub(super) const JWT_TYPE: &str = "urn:ietf:params:oauth:token-type:jwt";
const ID_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:id_token";

pub(super) struct Form {
    pub(super) subject_token: String,
    pub(super) requested: Requested,
    /// The value of each `audience` and `resource` field.
    pub(super) targets: Vec<String>,
}

/// The tenant and the verbs that the caller asked for. `None` leaves the choice to the rules.
pub(super) struct Requested {
    pub(super) tenant: Option<String>,
    pub(super) verbs: Option<Vec<Verb>>,
}

impl Requested {
    /// `scope` lists verbs. It may also have `tenant:NAME` among them, as a minted token's scopes
    /// do, and that chooses the tenant.
    fn parse(mut tenant: Option<String>, scope: Option<&str>) -> Result<Self, Refusal> {
        let mut verbs = Vec::new();
        for word in scope.unwrap_or_default().split_ascii_whitespace() {
            if let Some(name) = word.strip_prefix("tenant:") {
                let named = tenant.get_or_insert_with(|| name.to_owned());
                if Tenant::parse_or_slug(named) != Tenant::parse_or_slug(name) {
                    return Err(Reason::ScopeNotGranted
                        .because("the form names two tenants; a token has one"));
                }
                continue;
            }
            verbs.push(Verb::parse(word).ok_or_else(|| {
                Reason::ScopeNotGranted.because(format!(
                    "`{}` is not a scope; use some of {}",
                    clip(word),
                    Verb::ALL.map(Verb::name).join(" ")
                ))
            })?);
        }
        Ok(Self {
            tenant,
            verbs: scope.map(|_| verbs),
        })
    }
}

impl Form {
    pub(super) fn parse(body: &[u8]) -> Result<Self, Refusal> {
        let malformed = |message: &str| Reason::MalformedRequest.because(message);
        let (mut fields, mut targets) = (HashMap::new(), Vec::new());
        for (name, value) in form_urlencoded::parse(body) {
            let value = value.trim().to_owned();
            match &*name {
                _ if value.is_empty() => {}
                "audience" | "resource" => targets.push(value),
                "actor_token" | "actor_token_type" => {
                    return Err(malformed(
                        "the gate mints no token for one party to act for another; leave out `actor_token`",
                    ));
                }
                "grant_type" | "subject_token" | "subject_token_type" | "tenant" | "scope" => {
                    let earlier = fields.insert(name, value);
                    if earlier.is_some() {
                        return Err(malformed("the form repeats a field; send each once"));
                    }
                }
                _ => {}
            }
        }
        match fields.remove("grant_type").as_deref() {
            Some(GRANT_TYPE) => {}
            Some(_) => {
                return Err(
                    Reason::UnsupportedGrant.because(format!("`grant_type` must be {GRANT_TYPE}"))
                );
            }
            None => return Err(malformed("the request needs a form-encoded `grant_type`")),
        }
        if !matches!(
            fields.remove("subject_token_type").as_deref(),
            Some(JWT_TYPE | ID_TOKEN_TYPE)
        ) {
            return Err(malformed(&format!(
                "`subject_token_type` must be {JWT_TYPE}"
            )));
        }
        Ok(Self {
            subject_token: fields
                .remove("subject_token")
                .ok_or_else(|| malformed("the request needs a `subject_token`"))?,
            requested: Requested::parse(
                fields.remove("tenant"),
                fields.remove("scope").as_deref(),
            )?,
            targets,
        })
    }
}

/// The HTTP status and the JSON body for `refusal`.
pub(crate) fn oauth_error(refusal: &Refusal) -> (StatusCode, Value) {
    let (status, error) = match (refusal.reason, refusal.reason.code()) {
        (Reason::UnsupportedGrant, _) => (StatusCode::BAD_REQUEST, "unsupported_grant_type"),
        (Reason::TenantMismatch | Reason::UnknownTarget, _) => {
            (StatusCode::BAD_REQUEST, "invalid_target")
        }
        (Reason::ScopeNotGranted, _) => (StatusCode::BAD_REQUEST, "invalid_scope"),
        (Reason::TooLarge, _) => (StatusCode::PAYLOAD_TOO_LARGE, "invalid_request"),
        (_, Code::ResourceExhausted) => (StatusCode::TOO_MANY_REQUESTS, "temporarily_unavailable"),
        (Reason::Stalled, _) => (StatusCode::REQUEST_TIMEOUT, "invalid_request"),
        (_, Code::Unauthenticated) => (StatusCode::BAD_REQUEST, "invalid_grant"),
        (_, Code::PermissionDenied) => (StatusCode::FORBIDDEN, "access_denied"),
        (_, Code::Unavailable) => (StatusCode::SERVICE_UNAVAILABLE, "temporarily_unavailable"),
        _ => (StatusCode::BAD_REQUEST, "invalid_request"),
    };
    (
        status,
        json!({"error": error, "error_description": refusal.message}),
    )
}
