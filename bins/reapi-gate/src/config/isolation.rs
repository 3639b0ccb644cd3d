//! Checks of each pair of tenants, so that no instance name, upstream or store lets one of them
//! reach the other's data.

use std::collections::BTreeMap;

use hallpass_core::{Error, Result};

use super::{Config, Endpoint, TenantEntry, require};
use crate::policy::Tenant;
use crate::policy::admission::Pattern;

type Entry<'a> = (&'a Tenant, &'a TenantEntry);

impl Config {
    pub(super) fn validate_isolation(&self) -> Result<()> {
        let stores: BTreeMap<_, _> = (self.tenants.iter())
            .filter_map(|(tenant, entry)| Some((tenant, entry.store(&self.folder)?)))
            .collect();
        for [(a, first), (b, second)] in self.pairs() {
            let (ours, theirs) = (first.names(a), second.names(b));
            if let Some((x, y)) = find_pair(&ours.claimed(), &theirs.claimed(), Pattern::overlaps) {
                return Err(Error::invalid(
                    format!("an instance name belongs both to {a}, as `{x}`, and to {b}, as `{y}`"),
                    "change `instances`, so that each name has one tenant",
                ));
            }
            if let (Some(x), Some(y)) = (stores.get(a), stores.get(b)) {
                require!(
                    !x.overlaps(y),
                    "the stores of {a} and {b}, {x} and {y}, overlap",
                    "give each its own folder or prefix, with neither inside the other"
                );
            }
            let Some(upstream) = shared_server(first, second) else {
                continue;
            };
            require!(
                first.upstream_isolates_instances && second.upstream_isolates_instances,
                "tenants {a} and {b} share {upstream}, which may serve one's data to the other",
                "give each its own, or set `upstream_isolates_instances = true` on both and run `check --probe`"
            );
            require!(
                find_pair(&ours.at_backend(), &theirs.at_backend(), Pattern::overlaps).is_none(),
                "tenants {a} and {b} share one instance of {upstream}",
                "give each its own `upstream_instance`"
            );
        }
        Ok(())
    }

    /// Warns when one tenant's instance name is a path prefix of another's at a shared backend. Some
    /// backends route by prefix, or let the instance `a/b` read the data of `a`.
    pub(super) fn nesting_warnings(&self) -> impl Iterator<Item = String> {
        let is_prefix = |outer: &Pattern, inner: &Pattern| {
            outer.as_str().is_empty() || Pattern::new(&format!("{outer}/**")).overlaps(inner)
        };
        self.pairs().filter_map(move |[(a, first), (b, second)]| {
            let upstream = shared_server(first, second)?;
            let (ours, theirs) = (first.names(a).at_backend(), second.names(b).at_backend());
            let (x, y) = find_pair(&ours, &theirs, |x, y| is_prefix(x, y) || is_prefix(y, x))?;
            Some(format!(
                "of `{x}` ({a}) and `{y}` ({b}), one lies below the other at {upstream}, and some backends let it read the other's data; run `check --probe`"
            ))
        })
    }

    /// Whether any tenant allows a shared backend. Comparing addresses can't tell, since one backend
    /// may have several.
    pub(crate) fn may_share_upstreams(&self) -> bool {
        self.tenants
            .values()
            .any(|entry| entry.upstream_isolates_instances)
    }

    /// Each pair of different tenants, once.
    fn pairs(&self) -> impl Iterator<Item = [Entry<'_>; 2]> {
        let all = || self.tenants.iter();
        let pairs = all().flat_map(move |a| all().map(move |b| [a, b]));
        pairs.filter(|[a, b]| a.0 < b.0)
    }
}

/// A server at which both tenants keep data.
fn shared_server<'a>(first: &'a TenantEntry, second: &TenantEntry) -> Option<&'a Endpoint> {
    first
        .data_servers()
        .find(|ours| second.data_servers().any(|theirs| ours.same_server(theirs)))
}

/// The first pattern of `ours` and of `theirs` that are `related`.
fn find_pair<'a>(
    ours: &'a [Pattern],
    theirs: &'a [Pattern],
    related: impl Fn(&Pattern, &Pattern) -> bool,
) -> Option<(&'a Pattern, &'a Pattern)> {
    let mut pairs = ours.iter().flat_map(|x| theirs.iter().map(move |y| (x, y)));
    pairs.find(|(x, y)| related(x, y))
}
