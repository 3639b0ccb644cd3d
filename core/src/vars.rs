//! Every environment variable that this crate reads.

/// The folder for settings, the login and the cache.
pub(crate) const HALLPASS_HOME: &str = "HALLPASS_HOME";
/// `debug` explains each step on stderr.
pub(crate) const LOG: &str = "HALLPASS_LOG";
/// Seconds that one HTTP call may take, retries included.
pub(crate) const HTTP_TIMEOUT: &str = "HALLPASS_HTTP_TIMEOUT";
/// Hosts, comma-separated, that may be sent credentials over plain HTTP.
pub(crate) const ALLOW_HTTP: &str = "HALLPASS_ALLOW_HTTP";
/// The proxy for HTTPS, in order of precedence.
pub(crate) const HTTPS_PROXY: [&str; 4] = ["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"];
/// Hosts that are reached without the proxy.
pub(crate) const NO_PROXY: [&str; 2] = ["NO_PROXY", "no_proxy"];
/// PEM certificates that replace the system's trust roots.
pub(crate) const SSL_CERT_FILE: &str = "SSL_CERT_FILE";
/// Seconds to wait for a lock that another process holds.
pub(crate) const LOCK_TIMEOUT: &str = "HALLPASS_LOCK_TIMEOUT";
