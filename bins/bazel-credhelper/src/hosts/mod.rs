//! Which service a host name belongs to. These functions read nothing but the name.

pub(crate) mod aws;
pub(crate) mod github;
pub(crate) mod registry;

/// The domains of Cloud Storage, Artifact Registry and Container Registry.
pub(crate) const GOOGLE_DOMAINS: [&str; 3] = ["storage.googleapis.com", "pkg.dev", "gcr.io"];
/// The domain of Azure Blob Storage.
pub(crate) const AZURE_DOMAIN: &str = "blob.core.windows.net";

/// Whether `host` is `domain` or a name below it.
pub(crate) fn is_within(host: &str, domain: &str) -> bool {
    let rest = host.strip_suffix(domain);
    rest.is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}
