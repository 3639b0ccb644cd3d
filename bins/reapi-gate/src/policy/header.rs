//! Which of a caller's headers may reach a backend.

use super::admission::Pattern;

pub(crate) const REQUEST_METADATA: &str = "build.bazel.remote.execution.v2.requestmetadata-bin";
pub(crate) const RESOURCE_NAME: &str = "build.bazel.remote.execution.v2.resource-name";

/// Whether a backend may trust the header `name` to say who called. Some servers read `_` as `-`.
pub(crate) fn is_identity(name: &str) -> bool {
    let starts = |prefix: &str| {
        let alike = |(ours, theirs): (u8, u8)| ours == theirs || (ours, theirs) == (b'-', b'_');
        name.len() >= prefix.len() && prefix.bytes().zip(name.bytes()).all(alike)
    };
    name == "forwarded" || starts("x-hallpass-") || starts("x-forwarded-")
}

/// Whether a caller's header `name` is always removed, whatever the config says.
pub(crate) fn never_passes(name: &str) -> bool {
    is_identity(name)
        || matches!(
            name,
            "authorization" | "proxy-authorization" | "host" | "content-length" | "grpc-encoding"
        )
}

/// Whether `name` belongs to gRPC or to the API.
pub(crate) fn is_protocol(name: &str) -> bool {
    name.starts_with("grpc-")
        || matches!(
            name,
            "content-type" | "te" | "user-agent" | REQUEST_METADATA | RESOURCE_NAME
        )
}

/// Whether a caller's header `name` is forwarded. `listed` is the tenant's `forward_headers`.
pub(crate) fn passes(name: &str, listed: Option<&[Pattern]>) -> bool {
    let is_listed = |listed: &[Pattern]| listed.iter().any(|pattern| pattern.matches(name));
    !never_passes(name) && listed.is_none_or(|listed| is_protocol(name) || is_listed(listed))
}
