//! RFC 8693's request, and OAuth's shape for a refusal.

use std::collections::HashMap;

use http::StatusCode;
use serde_json::{Value, json};

use crate::policy::{Code, Reason, Refusal};

pub(super) const GRANT_TYPE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
pub(super) const JWT_TYPE: &str = "urn:ietf:params:oauth:token-type:jwt";
const ID_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:id_token";

pub(super) struct Form {
    pub(super) subject_token: String,
    pub(super) tenant: Option<String>,
}

impl Form {
    pub(super) fn parse(body: &[u8]) -> Result<Self, Refusal> {
        let malformed = |message: &str| Reason::MalformedRequest.because(message);
        let mut fields = HashMap::new();
        for (name, value) in form_urlencoded::parse(body) {
            let ours = matches!(
                &*name,
                "grant_type" | "subject_token" | "subject_token_type" | "tenant"
            );
            if ours
                && !value.trim().is_empty()
                && fields.insert(name, value.trim().to_owned()).is_some()
            {
                return Err(malformed("the form repeats a field; send each once"));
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
            tenant: fields.remove("tenant"),
        })
    }
}

/// The status and body that tell a caller of `refusal`.
pub(crate) fn oauth_error(refusal: &Refusal) -> (StatusCode, Value) {
    let (status, error) = match (refusal.reason, refusal.reason.code()) {
        (Reason::UnsupportedGrant, _) => (StatusCode::BAD_REQUEST, "unsupported_grant_type"),
        (Reason::TenantMismatch, _) => (StatusCode::BAD_REQUEST, "invalid_target"),
        (Reason::TooLarge, _) => (StatusCode::PAYLOAD_TOO_LARGE, "invalid_request"),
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
