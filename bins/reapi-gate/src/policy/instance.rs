//! Instance names: which tenant owns each name, and which name its backend is sent.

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

/// Whether `name`, which may be empty, can be the start of a resource name without making it
/// ambiguous.
pub(crate) fn is_instance(name: &str) -> bool {
    name.is_empty()
        || name
            .split('/')
            .all(|segment| !segment.is_empty() && !RESERVED.contains(&segment))
}

/// Whether `name` is safe to match against a pattern with wildcards. The caller chooses the part
/// that a wildcard matches, and a backend may build a path or a URL from it. So the name must have
/// nothing, such as `..`, that could escape the pattern.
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
    /// The patterns in the tenant's `instances` key.
    pub(crate) extra: Vec<Pattern>,
    /// The tenant's `upstream_instance` key.
    pub(crate) fixed: Option<String>,
}

impl Names {
    /// The instance names that callers may send for this tenant.
    pub(crate) fn claimed(&self) -> Vec<Pattern> {
        let own = self.tenant.as_str();
        let implied = [Some(own), (own == "default").then_some("")];
        let implied = implied.into_iter().flatten().map(Pattern::exactly);
        implied.chain(self.extra.iter().cloned()).collect()
    }

    /// The instance name to send to the backend when a caller sent `sent`, one of this tenant's
    /// names.
    pub(crate) fn forwarded<'a>(&'a self, sent: &'a str) -> &'a str {
        let is_alias = sent.is_empty() || self.tenant.short_name() == Some(sent);
        let lists = |name: &Pattern| name.matches(sent) && (name.is_exact() || is_plain(sent));
        match &self.fixed {
            Some(fixed) => fixed,
            None if is_alias && !self.extra.iter().any(lists) => self.tenant.as_str(),
            None => sent,
        }
    }

    /// Every instance name that the backend can be sent for this tenant.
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

/// Maps instance names to tenants. Config validation ensures that no name belongs to two tenants.
#[derive(Debug, Default)]
pub(crate) struct Owners {
    exact: BTreeMap<String, Tenant>,
    patterns: Vec<(Pattern, Tenant)>,
    /// Short names, such as `web` for `spoke-web`. A name in any tenant's `instances` takes
    /// precedence over these.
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
