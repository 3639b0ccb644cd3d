//! Verifies a subject token's signature, audience and times, and selects the rules that apply to
//! it.

use std::sync::Arc;

use hallpass_core::Context;

use super::candidate::Candidate;
use crate::config::Section;
use crate::policy::admission::Table;
use crate::policy::{Reason, Refusal};
use crate::token::{Claims, Jwt, KeySet, seconds};

/// How many seconds an issuer's clock may be ahead, unless `clock_leeway_seconds` is set. A token
/// comes here moments after it was made, so even a slight difference would otherwise refuse it.
const DEFAULT_LEEWAY: u32 = 60;

/// Every issuer whose tokens the exchange takes.
pub(super) struct SubjectVerifier {
    /// Each part of the config, with the keys of its issuer.
    pub(super) sections: Vec<(Section, Arc<KeySet>)>,
    /// The config's `clock_leeway_seconds`.
    pub(super) leeway: Option<u32>,
}

impl SubjectVerifier {
    /// Starts with every section for the token's issuer, and drops those whose audience or keys it
    /// doesn't fit. If none is left, the last reason for dropping one is the refusal.
    pub(super) async fn verify(
        &self,
        cx: &Context,
        jwt: &Jwt<'_>,
    ) -> Result<Candidate<'_>, Refusal> {
        let mut refusal = jwt.unknown_issuer();
        let mut sections: Vec<_> = (self.sections.iter())
            .filter(|(section, _)| section.keys.issuer == jwt.issuer())
            .collect();
        // Sections of one issuer can have different key sets. Each set is tried once.
        let mut signed: Vec<(&Arc<KeySet>, _)> = Vec::new();
        for (_, keys) in &sections {
            if !signed.iter().any(|(tried, _)| Arc::ptr_eq(tried, keys)) {
                signed.push((keys, keys.verify(jwt).await));
            }
        }
        let verified = signed.iter().find_map(|(_, outcome)| outcome.as_ref().ok());
        let Some((claims, _)) = verified else {
            return Err(signed
                .pop()
                .and_then(|(_, outcome)| outcome.err())
                .unwrap_or(refusal));
        };

        sections.retain(|(section, _)| {
            (claims
                .check_audience(&section.audience)
                .map_err(|wrong| refusal = wrong))
            .is_ok()
        });
        // A token with a developers' audience is never matched against job rules, even if it has a
        // job's audience too. Otherwise a person could get a job's write access.
        if sections
            .iter()
            .any(|(section, _)| section.table == Table::Developers)
        {
            sections.retain(|(section, _)| section.table == Table::Developers);
        }
        sections.retain(|(section, _)| {
            let mut client = section.client_id.iter();
            (client.try_for_each(|id| claims.check_authorized_party(id)))
                .map_err(|wrong| refusal = wrong)
                .is_ok()
        });
        sections.retain(|(_, keys)| {
            let own = signed.iter().find(|(tried, _)| Arc::ptr_eq(tried, keys));
            let failure = own.and_then(|(_, outcome)| outcome.as_ref().err());
            failure
                .inspect(|&failure| refusal = failure.clone())
                .is_none()
        });
        if sections.is_empty() {
            return Err(refusal);
        }
        self.check_times(claims, seconds(cx.now()))?;
        claims.required_text("sub")?;
        Ok(Candidate {
            claims: claims.clone(),
            tables: sections.iter().map(|(section, _)| section.table).collect(),
            rules: sections
                .iter()
                .flat_map(|&(section, _)| &section.rules)
                .collect(),
        })
    }

    fn check_times(&self, claims: &Claims, now: f64) -> Result<(), Refusal> {
        let leeway = self.leeway.unwrap_or(DEFAULT_LEEWAY);
        claims.validity(leeway)?.check(now)?;
        // `iat` always gets at least the default leeway. Lowering `clock_leeway_seconds` therefore
        // doesn't start refusing tokens that have no `nbf`.
        let ahead = claims.required_time("iat")? - now;
        if ahead > f64::from(leeway.max(DEFAULT_LEEWAY)) {
            return Err(Reason::NotYetValid.because(format!(
                "the token's `iat` is {ahead:.0} s in the future; check the clocks"
            )));
        }
        Ok(())
    }
}

/// The standard claim that `refusal` is about, if it is about one.
pub(super) fn failed_check(refusal: &Refusal) -> Option<String> {
    // Some reasons cover several claims. Their messages name the claim as the first text in
    // backticks.
    let quoted = refusal.message.split('`').nth(1);
    let claim = match refusal.reason {
        Reason::UnknownIssuer => "iss",
        Reason::Expired => "exp",
        Reason::NotYetValid => quoted.unwrap_or("nbf"),
        Reason::WrongAudience | Reason::MissingClaim => quoted?,
        _ => return None,
    };
    Some(claim.to_owned())
}

#[cfg(test)]
mod tests {
    use hallpass_core::internal::parse;
    use proptest::prelude::*;
    use proptest::sample::{select, subsequence};
    use proptest::test_runner::TestRunner;
    use serde_json::json;

    use super::*;
    use crate::config::Config;
    use crate::exchange::form::Requested;
    use crate::exchange::signing_key::{SigningKey, generate_signing_key};
    use crate::policy::Verb;

    const AUDIENCES: [&str; 2] = ["people", "jobs"];

    /// A config table that matches the test's token and grants as much as such a table can.
    fn generous_table() -> impl Strategy<Value = String> {
        let claims = vec![
            "sub = 'a'",
            "sub = '**'",
            "groups = 'g'",
            "email_verified = true",
        ];
        let listed = vec![
            "subjects = ['a']",
            "groups = ['g*']",
            "email_domains = ['x.example']",
        ];
        let verbs = Verb::ALL.map(Verb::name);
        let job = select(claims).prop_map(move |claims| {
            format!("[[exchange.jobs]]\nclaims = {{ {claims} }}\ntenant = 'spoke-web'\nscopes = {verbs:?}")
        });
        let people = select(listed).prop_map(|listed| {
            format!("[[exchange.developers]]\n{listed}\ntenants = ['spoke-web']")
        });
        (prop_oneof![job, people], select(&AUDIENCES[..])).prop_map(|(table, audience)| {
            format!("{table}\nissuer = 'https://i.example'\naudience = '{audience}'\n")
        })
    }

    /// The property holds even for a config that `check` would refuse.
    #[test]
    fn no_config_gives_a_developer_a_write() {
        let folder = tempfile::tempdir().unwrap();
        generate_signing_key(&folder.path().join("key.pem")).unwrap();
        let key = SigningKey::read(&folder.path().join("key.pem")).unwrap();
        let keys = Arc::new(KeySet::fixed([key.jwk.clone()]));
        let (cx, runtime) = (
            Context::from_vars([("", ""); 0]),
            crate::net::runtime().unwrap(),
        );
        let (developers, writers) = (std::cell::Cell::new(0), std::cell::Cell::new(0));

        let cases = (
            prop::collection::vec(generous_table(), 1..5),
            prop::option::of(select(&AUDIENCES[..])),
            subsequence(&AUDIENCES[..], 1..=2),
            prop::option::of(subsequence(Verb::ALL.to_vec(), 1..=5)),
        );
        let outcome = TestRunner::default().run(&cases, |(tables, github, audiences, verbs)| {
            let github = github.map(|audience| format!(
                "[exchange.github]\nissuer = 'https://i.example'\naudience = '{audience}'\n\
                 repositories = [{{ repository = 'o/r', repository_id = 1, tenant = 'spoke-web' }}]"
            ));
            let text = format!(
                "[exchange]\nissuer = 'https://gate.example'\nsigning_key = 'key.pem'\n{}{}",
                tables.concat(),
                github.unwrap_or_default()
            );
            let config: Config = parse::toml(&text, "the config").unwrap();
            let own = config.exchange.as_ref().unwrap();
            let sections = own.sections(&config.audiences()).into_iter();
            let sections = sections.map(|section| (section, Arc::clone(&keys))).collect();
            let verifier = SubjectVerifier { sections, leeway: None };
            let token = key.sign(&json!({
                "iss": "https://i.example", "aud": audiences, "iat": 0, "exp": 1e10, "sub": "a",
                "groups": ["g"], "email": "a@x.example", "email_verified": true, "scopes": ["system:*"],
                "repository": "o/r", "repository_id": "1", "ref": "refs/heads/main", "event_name": "push",
            }));
            let token = token.unwrap();
            let candidate = runtime.block_on(verifier.verify(&cx, &Jwt::parse(&token).unwrap()));
            let grant = candidate.and_then(|candidate| candidate.grant(&Requested { tenant: None, verbs }));

            let writes = grant.is_ok_and(|grant| grant.verbs.iter().any(|verb| !Verb::READ_ONLY.contains(verb)));
            let is_developer = (own.developers.iter()).any(|entry| audiences.contains(&entry.audience.as_deref().unwrap()));
            prop_assert!(!(is_developer && writes), "{}", text);
            developers.set(developers.get() + u32::from(is_developer));
            writers.set(writers.get() + u32::from(writes));
            Ok(())
        });
        outcome.unwrap();
        assert!(
            developers.get() > 20 && writers.get() > 20,
            "the cases must have both kinds"
        );
    }
}
