//! Instance names: which tenant has one, and what its backend is told.

use std::collections::BTreeMap;

use super::Tenant;
use super::admission::Pattern;

/// Segments that the API forbids in an instance name.
pub(crate) const RESERVED: [&str; 7] = [
    "blobs",
    "uploads",
    "compressed-blobs",
    "actions",
    "actionResults",
    "operations",
    "capabilities",
];

/// Whether `name`, which may be empty, can lead a resource name unambiguously.
pub(crate) fn is_instance(name: &str) -> bool {
    name.is_empty()
        || name
            .split('/')
            .all(|segment| !segment.is_empty() && !RESERVED.contains(&segment))
}

/// Whether a wildcard may stand for a part of `name`. The caller chooses that part, and a backend
/// may make a path or a URL of it, so nothing in it may lead out of the pattern.
pub(crate) fn is_plain(name: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_graphic() && !b"%\\?#".contains(&byte);
    // BuildGrid ends the instance at the first `blobs/` or `uploads/`, even inside a segment.
    let misleads = |segment: &str| {
        matches!(segment, "." | "..") || segment.ends_with("blobs") || segment.ends_with("uploads")
    };
    name.len() <= 256
        && is_instance(name)
        && name.bytes().all(allowed)
        && !name.split('/').any(misleads)
}

/// One tenant's instance names.
#[derive(Clone, Debug)]
pub(crate) struct Names {
    pub(crate) tenant: Tenant,
    /// Its `instances`.
    pub(crate) extra: Vec<Pattern>,
    /// Its `upstream_instance`.
    pub(crate) fixed: Option<String>,
}

impl Names {
    /// What callers may send.
    pub(crate) fn claimed(&self) -> Vec<Pattern> {
        let own = self.tenant.as_str();
        let implied = [Some(own), (own == "default").then_some("")];
        let implied = implied.into_iter().flatten().map(Pattern::exactly);
        implied.chain(self.extra.iter().cloned()).collect()
    }

    /// What the backend gets for `sent`, which is one of the claimed names.
    pub(crate) fn forwarded<'a>(&'a self, sent: &'a str) -> &'a str {
        let is_alias = sent.is_empty() || self.tenant.short_name() == Some(sent);
        let lists = |name: &Pattern| name.matches(sent) && (name.is_exact() || is_plain(sent));
        match &self.fixed {
            Some(fixed) => fixed,
            None if is_alias && !self.extra.iter().any(lists) => self.tenant.as_str(),
            None => sent,
        }
    }

    /// All that the backend can get.
    pub(crate) fn at_backend(&self) -> Vec<Pattern> {
        let own = Pattern::exactly(self.forwarded(self.tenant.as_str()));
        let mut all = vec![own];
        for name in self.extra.iter().filter(|_| self.fixed.is_none()) {
            if !all.contains(name) {
                all.push(name.clone());
            }
        }
        all
    }
}

/// Every tenant's names. The config has seen to it that no name has two owners.
#[derive(Debug, Default)]
pub(crate) struct Owners {
    exact: BTreeMap<String, Tenant>,
    patterns: Vec<(Pattern, Tenant)>,
    /// `web` for `spoke-web`. A name in any tenant's `instances` comes first.
    short: BTreeMap<String, Tenant>,
}

impl Owners {
    pub(crate) fn add(&mut self, names: &Names) {
        if let Some(short) = names.tenant.short_name().filter(|name| is_instance(name)) {
            self.short.insert(short.to_owned(), names.tenant.clone());
        }
        for name in names.claimed() {
            let tenant = names.tenant.clone();
            if name.is_exact() {
                self.exact.insert(name.as_str().to_owned(), tenant);
            } else {
                self.patterns.push((name, tenant));
            }
        }
    }

    pub(crate) fn of(&self, name: &str) -> Option<&Tenant> {
        let by_pattern = || {
            let mut patterns = self.patterns.iter().filter(|_| is_plain(name));
            patterns.find_map(|(pattern, tenant)| pattern.matches(name).then_some(tenant))
        };
        (self.exact.get(name))
            .or_else(by_pattern)
            .or_else(|| self.short.get(name))
    }
}
