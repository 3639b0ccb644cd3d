//! Why a call or an exchange is refused.

use std::fmt;

/// The gRPC status codes that the gate itself gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Code {
    Ok = 0,
    Cancelled = 1,
    InvalidArgument = 3,
    DeadlineExceeded = 4,
    NotFound = 5,
    PermissionDenied = 7,
    ResourceExhausted = 8,
    OutOfRange = 11,
    Unimplemented = 12,
    Unavailable = 14,
    Unauthenticated = 16,
}

/// Every gRPC status code's name, by its number.
pub(crate) const CODE_NAMES: [&str; 17] = [
    "OK",
    "CANCELLED",
    "UNKNOWN",
    "INVALID_ARGUMENT",
    "DEADLINE_EXCEEDED",
    "NOT_FOUND",
    "ALREADY_EXISTS",
    "PERMISSION_DENIED",
    "RESOURCE_EXHAUSTED",
    "FAILED_PRECONDITION",
    "ABORTED",
    "OUT_OF_RANGE",
    "UNIMPLEMENTED",
    "INTERNAL",
    "UNAVAILABLE",
    "DATA_LOSS",
    "UNAUTHENTICATED",
];

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(CODE_NAMES[*self as usize])
    }
}

macro_rules! reasons {
    ($($code:ident: $($reason:ident = $name:literal),+;)+) => {
        /// An audit row's `reject_reason`. The names are public interface.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Reason { $($($reason,)+)+ }

        impl Reason {
            #[cfg(test)]
            const ALL: &[Self] = &[$($(Self::$reason,)+)+];

            pub(crate) fn name(self) -> &'static str {
                match self { $($(Self::$reason => $name,)+)+ }
            }

            pub(crate) fn code(self) -> Code {
                match self { $($(Self::$reason)|+ => Code::$code,)+ }
            }
        }
    };
}

reasons! {
    Unauthenticated:
        MissingToken = "missing_token",
        MultipleTokens = "multiple_tokens",
        MalformedToken = "malformed_token",
        UnknownIssuer = "unknown_issuer",
        BadAlgorithm = "bad_algorithm",
        UnknownKey = "unknown_key",
        BadSignature = "bad_signature",
        WrongAudience = "wrong_audience",
        MissingClaim = "missing_claim",
        Expired = "expired",
        NotYetValid = "not_yet_valid",
        InvalidTenant = "invalid_tenant",
        InvalidScopes = "invalid_scopes",
        UnknownSubject = "unknown_subject",
        Replayed = "replayed";
    PermissionDenied:
        TenantMismatch = "tenant_mismatch",
        MissingScope = "missing_scope",
        UntrustedWriter = "untrusted_writer",
        ReservedDigest = "reserved_digest",
        UnknownTenant = "unknown_tenant",
        UnknownRepository = "unknown_repository",
        UnknownDeveloper = "unknown_developer",
        UnverifiedEmail = "unverified_email",
        UnknownJob = "unknown_job";
    InvalidArgument:
        MalformedRequest = "malformed_request",
        DigestMismatch = "digest_mismatch",
        UnverifiableUpload = "unverifiable_upload",
        UnsupportedGrant = "unsupported_grant",
        TenantRequired = "tenant_required",
        UnknownTarget = "unknown_target",
        ScopeNotGranted = "scope_not_granted";
    NotFound: UnknownOperation = "unknown_operation";
    Unimplemented: UnknownMethod = "unknown_method", CompressedMessage = "compressed_message";
    ResourceExhausted:
        TooLarge = "too_large",
        RateLimited = "rate_limited",
        TooManyCalls = "too_many_calls",
        PeerLimited = "peer_limited",
        Overloaded = "overloaded";
    DeadlineExceeded: Stalled = "stalled";
    Cancelled: Abandoned = "abandoned";
    Unavailable: KeysUnavailable = "keys_unavailable", Unavailable = "unavailable";
}

/// A reason for the audit log, and a message for the caller. The message never holds a secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Refusal {
    pub(crate) reason: Reason,
    pub(crate) message: String,
}

impl Reason {
    pub(crate) fn because(self, message: impl Into<String>) -> Refusal {
        Refusal {
            reason: self,
            message: message.into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_reason() {
        let page = concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/../../docs/reference/gate-monitoring.md"
        );
        let page = std::fs::read_to_string(page).unwrap();
        for name in Reason::ALL.iter().map(|reason| reason.name()) {
            assert!(page.contains(&format!("`{name}`")), "{name}");
        }
    }
}
