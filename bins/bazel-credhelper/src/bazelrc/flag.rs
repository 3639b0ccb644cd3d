//! One flag of a bazelrc file.

use std::path::PathBuf;

use crate::target::Target;

/// The flags whose value is the address of a remote service.
const ENDPOINTS: [&str; 5] = [
    "remote_cache",
    "remote_http_cache",
    "remote_executor",
    "remote_downloader",
    "bes_backend",
];

/// One option of a line such as `build:remote --remote_cache=grpcs://cache.example.com`.
#[derive(Debug)]
pub(crate) struct Flag {
    /// The Bazel command that the line is for, such as `build` or `common`.
    pub(crate) command: String,
    /// The `--config` that turns the line on. Without one, the line always applies.
    pub(crate) config: Option<String>,
    /// The flag's name, without its dashes or an `experimental_` prefix.
    pub(crate) name: String,
    pub(crate) value: Option<String>,
    /// The file that has the line.
    pub(crate) file: PathBuf,
}

impl Flag {
    /// The value, if this is the flag `name`.
    pub(crate) fn value_of(&self, name: &str) -> Option<&str> {
        self.value.as_deref().filter(|_| self.name == name)
    }

    /// The host, if this flag names a cache, an executor, a downloader or a build event service.
    pub(crate) fn endpoint_host(&self) -> Option<String> {
        host_of(ENDPOINTS.iter().find_map(|name| self.value_of(name))?)
    }

    /// The scope and the program, if this is `--credential_helper`. The scope is the host pattern
    /// before the `=`, and is empty if the flag has none.
    pub(crate) fn helper(&self) -> Option<(&str, &str)> {
        let value = self.value_of("credential_helper")?;
        Some(value.split_once('=').unwrap_or(("", value)))
    }
}

/// The host in a helper's scope or in a service's address. `None` for a wildcard or a Unix socket.
pub(crate) fn host_of(address: &str) -> Option<String> {
    if address.starts_with("unix:") || address.starts_with('*') {
        return None;
    }
    let rest = address.split_once("://").map_or(address, |(_, rest)| rest);
    // gRPC also accepts `dns:///HOST`.
    let target = Target::parse(&format!("https://{}", rest.trim_start_matches('/'))).ok()?;
    Some(target.host().to_owned())
}
