//! The names of the mock endpoints, used in the call log and to inject faults.

use clap::ValueEnum;
use serde::Serialize;

/// One mocked service, or one part of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Endpoint {
    /// Google's consent page.
    Authorize,
    /// Google's token endpoint: codes, refresh tokens and assertions.
    Token,
    /// Revocation.
    Revoke,
    /// tokeninfo, which lists an access token's scopes.
    Tokeninfo,
    /// userinfo, which names an access token's owner.
    Userinfo,
    /// Every issuer's public keys.
    Jwks,
    /// The Security Token Service: exchanges, and a workforce user's refreshes.
    Sts,
    /// IAM Credentials: impersonation.
    Iam,
    /// Secret Manager.
    SecretManager,
    /// The metadata server's access and ID tokens.
    MetadataToken,
    /// The rest of the metadata server.
    Metadata,
    /// Cloud Storage.
    Storage,
    /// AWS's instance metadata.
    Aws,
    /// GitHub Actions' OIDC tokens.
    Github,
    /// The cell's token exchange.
    Exchange,
    /// The gate's other HTTP routes: its keys, its discovery document and a token's rights.
    Gate,
    /// The tenants' caches' Capabilities service.
    Capabilities,
    /// Their ActionCache service.
    ActionCache,
    /// Their ContentAddressableStorage service.
    Cas,
    /// Their ByteStream service.
    Bytestream,
    /// Anything else, which gets 404.
    #[value(skip)]
    Unknown,
}

impl Endpoint {
    /// The service that a gRPC call's path names.
    pub(crate) fn of_rpc(path: &str) -> Self {
        match path.rsplit(['.', '/']).nth(1) {
            Some("Capabilities") => Self::Capabilities,
            Some("ActionCache") => Self::ActionCache,
            Some("ContentAddressableStorage") => Self::Cas,
            Some("ByteStream") => Self::Bytestream,
            _ => Self::Unknown,
        }
    }

    /// Whether it speaks gRPC.
    pub fn is_grpc(self) -> bool {
        matches!(
            self,
            Self::Capabilities | Self::ActionCache | Self::Cas | Self::Bytestream
        )
    }

    pub(crate) fn of(path: &str) -> Self {
        let segments: Vec<_> = path.split('/').skip(1).collect();
        match segments.as_slice() {
            ["o", "oauth2", "v2", "auth"] => Self::Authorize,
            ["token"] => Self::Token,
            ["revoke"] => Self::Revoke,
            ["tokeninfo"] => Self::Tokeninfo,
            ["v1", "userinfo"] => Self::Userinfo,
            ["jwks", _] => Self::Jwks,
            ["v1", "token" | "oauthtoken"] => Self::Sts,
            ["v1", "token", "exchange"] => Self::Exchange,
            ["v1", "token", "explain"] | [".well-known", _] => Self::Gate,
            ["v1", "projects", _, "serviceAccounts", ..] => Self::Iam,
            ["v1", "projects", _, "secrets", ..] => Self::SecretManager,
            ["computeMetadata", .., "token" | "identity"] => Self::MetadataToken,
            [""] | ["computeMetadata", ..] => Self::Metadata,
            ["latest", "api" | "meta-data", ..] => Self::Aws,
            ["_github", "idtoken"] => Self::Github,
            ["v1" | "o", ..] => Self::Unknown,
            // Downloads are `/BUCKET/OBJECT`.
            [_, _, ..] => Self::Storage,
            _ => Self::Unknown,
        }
    }
}
