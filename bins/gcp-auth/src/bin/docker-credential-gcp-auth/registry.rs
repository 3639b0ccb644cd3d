//! Decides whether a registry is Google's, and so may be given a Google token.

/// Container Registry and Artifact Registry. Google runs every host in these domains.
const DOMAINS: [&str; 2] = ["gcr.io", "pkg.dev"];

/// Whether `server`, as a Docker client names it, is one of Google's registries over HTTPS.
///
/// Clients send `HOST`, or a URL that may have a path. Only the plainest forms are accepted, since
/// URL parsers disagree about where the host is in unusual ones.
pub(crate) fn is_googles(server: &str) -> bool {
    let server = server.to_ascii_lowercase();
    let address = server.strip_prefix("https://").unwrap_or(&server);
    let authority = address.split('/').next().unwrap_or_default();
    let host = authority.strip_suffix(":443").unwrap_or(authority);
    let is_label = |label: &str| {
        !label.is_empty()
            && label
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b == b'-')
    };
    let is_within = |domain: &&str| {
        let prefix = host.strip_suffix(domain);
        prefix.is_some_and(|prefix| prefix.is_empty() || prefix.ends_with('.'))
    };
    host.split('.').all(is_label) && DOMAINS.iter().any(is_within)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn googles_registries_are_known_in_each_spelling() {
        for server in [
            "gcr.io",
            "https://eu.gcr.io",
            "https://GCR.io:443/v1/",
            "us-docker.pkg.dev/project/images",
            "docker.europe-west3.rep.pkg.dev",
        ] {
            assert!(is_googles(server), "{server}");
        }
    }

    #[test]
    fn no_other_host_passes_for_one() {
        for server in [
            "",
            "https://index.docker.io/v1/",
            "http://gcr.io",
            "gcr.io:5000",
            "notgcr.io",
            ".gcr.io",
            "gcr.io.example",
            "gcr.io@files.example",
            "files.example/gcr.io",
            "files.example#.gcr.io",
            "files.example?.gcr.io",
            "files.example\\.gcr.io",
            "files.example:1.gcr.io",
            "files.example\n.gcr.io",
        ] {
            assert!(!is_googles(server), "{server}");
        }
    }
}
