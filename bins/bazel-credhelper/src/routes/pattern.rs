//! Which URIs a route is for. Matching is on parsed parts, never on the URI's text.

use std::fmt::{self, Display};
use std::str::FromStr;

use url::Url;

use crate::hosts::aws::Service;
use crate::hosts::is_within;
use crate::target::Target;

/// The gRPC services that Bazel calls on a cell.
const CELL_SERVICES: [&str; 8] = [
    "build.bazel.remote.execution.v2.ActionCache",
    "build.bazel.remote.execution.v2.Capabilities",
    "build.bazel.remote.execution.v2.ContentAddressableStorage",
    "build.bazel.remote.execution.v2.Execution",
    "build.bazel.remote.asset.v1.Fetch",
    "google.bytestream.ByteStream",
    "google.devtools.build.v1.PublishBuildEvent",
    "google.longrunning.Operations",
];

/// The URIs that a route is for.
#[derive(Debug)]
pub(crate) enum Pattern {
    /// A `host`, with an optional `path` prefix.
    Host { host: Host, path: Option<String> },
    /// `host = "*"`.
    Any { path: Option<String> },
    /// The hosts of one AWS service, among those that a wildcard covers.
    Aws(Host, Service),
    /// Any host, when the path is a cell's gRPC service.
    CellService,
}

/// `NAME` or `*.SUFFIX`, with an optional port. Without one, any port matches.
#[derive(Debug)]
pub(crate) struct Host {
    wildcard: bool,
    name: String,
    port: Option<u16>,
}

impl Pattern {
    pub(super) fn matches(&self, target: &Target) -> bool {
        let has_path = |path: &Option<String>| {
            let prefix = path.as_ref();
            prefix.is_none_or(|prefix| is_under(target.url().path(), prefix))
        };
        match self {
            Self::Host { host, path } => host.covers(target) && has_path(path),
            Self::Any { path } => has_path(path),
            Self::Aws(host, service) => {
                host.covers(target) && Service::at(target.host()) == Some(*service)
            }
            Self::CellService => {
                let service = target.url().path().strip_prefix('/').unwrap_or_default();
                CELL_SERVICES.contains(&service)
                    && target.url().query().is_none()
                    && target.url().fragment().is_none()
            }
        }
    }

    pub(crate) fn host(&self) -> Option<&Host> {
        match self {
            Self::Host { host, .. } | Self::Aws(host, _) => Some(host),
            Self::Any { .. } | Self::CellService => None,
        }
    }

    /// Whether it matches every URI.
    pub(super) fn is_catch_all(&self) -> bool {
        matches!(self, Self::Any { path: None })
    }

    /// The host pattern to put before the `=` in `--credential_helper`. It can't have a port or a
    /// path. An empty one means every host.
    pub(crate) fn bazel_scope(&self) -> Option<String> {
        match self {
            Self::Host { host, .. } | Self::Aws(host, _) => Some(host.without_port()),
            Self::Any { .. } => Some(String::new()),
            Self::CellService => None,
        }
    }
}

/// Compares whole segments, so that `/team` doesn't cover `/team-other`.
fn is_under(path: &str, prefix: &str) -> bool {
    let rest = path.strip_prefix(prefix.trim_end_matches('/'));
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Host {
    /// A host or a wildcard from the built-in table. `name` must be in lower case.
    pub(super) fn known(name: &str) -> Self {
        let suffix = name.strip_prefix("*.");
        Self {
            wildcard: suffix.is_some(),
            name: suffix.unwrap_or(name).to_owned(),
            port: None,
        }
    }

    /// Only this host, even if its name starts with `*.`.
    pub(super) fn exactly(name: &str) -> Self {
        Self {
            wildcard: false,
            name: name.to_owned(),
            port: None,
        }
    }

    /// Whether `target` is on this host, or for a wildcard strictly below its domain.
    pub(crate) fn matches(&self, target: &Target) -> bool {
        self.covers(target) && !(self.wildcard && target.host() == self.name)
    }

    /// Like [`matches`](Self::matches), but a wildcard also covers its bare domain, as in Bazel.
    pub(crate) fn covers(&self, target: &Target) -> bool {
        let port = target.url().port_or_known_default();
        self.has_name(target) && self.port.is_none_or(|own| port == Some(own))
    }

    /// Like [`covers`](Self::covers), on any port.
    pub(crate) fn has_name(&self, target: &Target) -> bool {
        match self.wildcard {
            true => is_within(target.host(), &self.name),
            false => target.host() == self.name,
        }
    }

    fn without_port(&self) -> String {
        format!("{}{}", if self.wildcard { "*." } else { "" }, self.name)
    }
}

impl FromStr for Host {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str =
            "expected a host such as cache.example.com or *.example.com, with no scheme or path";
        let suffix = text.strip_prefix("*.");
        let authority = suffix.unwrap_or(text);
        if authority.contains(['/', '\\', '@', '?', '#', '*', '=']) {
            return Err(EXPECTED);
        }
        // Read the port under a scheme that has no default port, since `https` would drop `:443`.
        let port = Url::parse(&format!("grpc://{authority}"))
            .map_err(|_| EXPECTED)?
            .port();
        let url = Url::parse(&format!("https://{authority}")).map_err(|_| EXPECTED)?;
        let name = if suffix.is_some() {
            url.domain()
        } else {
            url.host_str()
        };
        Ok(Self {
            wildcard: suffix.is_some(),
            name: name.ok_or(EXPECTED)?.to_owned(),
            port,
        })
    }
}

impl Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Host { host, path } => {
                let port = host.port.map(|port| format!(":{port}")).unwrap_or_default();
                write!(
                    f,
                    "{}{port}{}",
                    host.without_port(),
                    path.as_deref().unwrap_or_default()
                )
            }
            Self::Any { path } => write!(f, "*{}", path.as_deref().unwrap_or_default()),
            Self::Aws(host, Service::S3) => write!(f, "S3's names in {}", host.without_port()),
            Self::Aws(host, Service::Ecr) => write!(f, "ECR's names in {}", host.without_port()),
            Self::CellService => f.write_str("a remote execution gRPC service"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(host: &str, path: Option<&str>, uri: &str) -> bool {
        let pattern = Pattern::Host {
            host: host.parse().unwrap(),
            path: path.map(str::to_owned),
        };
        pattern.matches(&Target::parse(uri).unwrap())
    }

    #[test]
    fn hosts_match_by_whole_labels_in_any_case() {
        for (host, uri, expected) in [
            ("A.example", "https://a.EXAMPLE:443/", true),
            ("a.example", "grpcs://a.example:8980", true),
            ("a.example", "https://aa.example/", false),
            ("a.example", "https://b.a.example/", false),
            ("a.example", "https://a.example@b.example/", false),
            ("a.example", "https://b.example/#@a.example", false),
            ("a.example:443", "https://a.example/", true),
            ("a.example:443", "https://a.example:444/", false),
            ("*.a.example", "https://c.b.a.example/", true),
            ("*.a.example", "https://a.example/", true),
            ("*.a.example", "https://ba.example/", false),
            ("[::1]:9", "http://[0::1]:9/", true),
        ] {
            assert_eq!(matches(host, None, uri), expected, "{host} {uri}");
        }
    }

    #[test]
    fn paths_match_by_whole_segments() {
        for (path, expected) in [
            ("/team", true),
            ("/team/x", true),
            ("/team-b/x", false),
            ("/team/../x", false),
        ] {
            for prefix in ["/team", "/team/"] {
                let uri = format!("https://a.example{path}");
                assert_eq!(
                    matches("a.example", Some(prefix), &uri),
                    expected,
                    "{prefix} {path}"
                );
            }
        }
    }

    #[test]
    fn a_host_that_would_match_too_much_or_nothing_is_refused() {
        for host in [
            "*",
            "*.",
            "a.*.example",
            "https://a.example",
            "a.example/b",
            "u@a.example",
            "*.1",
            "a b",
        ] {
            assert!(host.parse::<Host>().is_err(), "{host}");
        }
    }
}
