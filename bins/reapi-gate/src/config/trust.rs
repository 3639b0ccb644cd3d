//! Warnings about the ways in which a caller that may not write the action cache could still change
//! it. These lead through a backend, where the gate can't check them.

use super::file::Config;
use crate::policy::{Scope, Service, Verb};

impl Config {
    pub(super) fn trust_warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        let runners = self.untrusted_runners();
        if !runners.is_empty() {
            warnings.push(format!(
                "remoteexecution:Run is granted without actioncache:Write to {}, which amounts to write access unless the executor sandboxes its actions",
                runners.join(", ")
            ));
        }
        for (name, entry) in &self.tenants {
            if !entry.endpoints(Service::Assets).is_empty() {
                warnings.push(format!(
                    "anyone with cas:Read can make the asset_upstream of {name} fetch a URL, and some asset servers pass it to a shell; use one that doesn't, or sandbox it"
                ));
            }
        }
        warnings
    }

    /// The subjects and exchange rules that may upload and run actions, and may not write results.
    fn untrusted_runners(&self) -> Vec<String> {
        let only_runs = |has: &dyn Fn(Verb) -> bool| {
            has(Verb::Run) && has(Verb::CasWrite) && !has(Verb::ActionCacheWrite)
        };
        let subjects = (self.issuers.iter())
            .flat_map(|issuer| issuer.subjects.iter().flatten())
            .filter(|subject| {
                let scopes = subject.scopes();
                only_runs(&|verb| scopes.contains(&Scope::On(verb, subject.tenant.clone())))
            })
            .map(|subject| format!("subject {}", subject.sub));
        let rules = (self.exchange.iter())
            .flat_map(|exchange| exchange.sections(&self.audiences()))
            .flat_map(|section| section.rules)
            .filter(|rule| {
                // A rule that gives a layer also grants cas:Write.
                let from_layer = |verb| verb == Verb::CasWrite && rule.layer.is_some();
                only_runs(&|verb| rule.verbs.contains(&verb) || from_layer(verb))
            })
            .map(|rule| rule.name);
        let mut names: Vec<_> = subjects.chain(rules).collect();
        names.dedup();
        names
    }
}
