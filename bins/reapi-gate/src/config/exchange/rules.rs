//! Turns the GitHub, job and developer tables of `[exchange]` into one kind of rule.

use super::file::{Developers, Exchange, GitHub, Jobs, Repository};
use super::merge_queue::{QUEUE_EVENT, names_queue};
use crate::config::{Audience, Audiences, KeySource};
use crate::policy::admission::{Allowed, Condition, Pattern, Rule, Table};
use crate::policy::{Scope, Verb};

/// Rules that share one issuer, one source of keys and one audience.
pub(crate) struct Section {
    pub(crate) table: Table,
    pub(crate) keys: KeySource,
    pub(crate) audience: Audience,
    /// The OAuth client that developers log in with, if the table names one as its audience.
    pub(crate) client_id: Option<String>,
    pub(crate) rules: Vec<Rule>,
}

impl Exchange {
    /// The issuer of each table, and the audience that the table names, if it names one.
    pub(crate) fn named_audiences(&self) -> impl Iterator<Item = (&String, Option<&String>)> {
        let github = (self.github.iter()).map(|table| (&table.issuer, table.audience.as_ref()));
        let jobs = (self.jobs.iter()).map(|table| (&table.issuer, table.audience.as_ref()));
        let developers =
            (self.developers.iter()).map(|table| (&table.issuer, table.expected_audience()));
        github.chain(jobs).chain(developers)
    }

    pub(crate) fn sections(&self, audiences: &Audiences<'_>) -> Vec<Section> {
        let section = |table, keys: KeySource, own: Option<&String>, rules| Section {
            table,
            audience: audiences.of(&keys.issuer, own),
            client_id: own.filter(|_| table == Table::Developers).cloned(),
            keys,
            rules,
        };
        let github = self.github.iter().map(|github| {
            let entries = github.repositories.iter().enumerate();
            let rules = entries.flat_map(|(index, entry)| {
                let [reader, writer] = entry.rules(github, index);
                let layered = github.layers.then(|| github_layer_rules(&reader));
                std::iter::once(reader)
                    .chain(split_merge_queue(writer))
                    .chain(layered.into_iter().flatten())
            });
            section(
                Table::GitHub,
                github.key_source(),
                github.audience.as_ref(),
                rules.collect(),
            )
        });
        let jobs = self.jobs.iter().enumerate().map(|(index, entry)| {
            section(
                Table::Jobs,
                self.keys_of(entry),
                entry.audience.as_ref(),
                vec![entry.rule(index)],
            )
        });
        let developers = self
            .developers
            .iter()
            .enumerate()
            .flat_map(|(index, entry)| {
                self.audiences_of(entry).map(move |own| {
                    section(
                        Table::Developers,
                        entry.key_source(),
                        own,
                        entry.rules(index),
                    )
                })
            });
        github.chain(jobs).chain(developers).collect()
    }

    /// The audiences that `entry` accepts, where `None` stands for the gate's. An entry that names
    /// none also accepts the login client of another entry for the same provider.
    fn audiences_of<'a>(
        &'a self,
        entry: &'a Developers,
    ) -> impl Iterator<Item = Option<&'a String>> {
        let own = entry.expected_audience();
        let login = self
            .login_entry(&entry.issuer)
            .and_then(|first| first.login_client_id.as_ref());
        std::iter::once(own).chain(login.filter(|_| own.is_none()).map(Some))
    }

    /// Where the keys for `entry` are. If it doesn't say, it uses the settings of the first table
    /// for the same issuer that does.
    pub(super) fn keys_of(&self, entry: &Jobs) -> KeySource {
        let says = |keys: &KeySource| {
            let files = [&keys.jwks_file, &keys.ca_file, &keys.bearer_token_file];
            keys.issuer == entry.issuer
                && (keys.jwks_url.is_some() || files.iter().any(|file| file.is_some()))
        };
        std::iter::once(entry.key_source())
            .chain(self.github.iter().map(GitHub::key_source))
            .chain(self.jobs.iter().map(Jobs::key_source))
            .find(says)
            .unwrap_or_else(|| entry.key_source())
    }
}

fn patterns(claim: &str, texts: &[String], read: fn(&str) -> Pattern) -> Condition {
    Condition::new(claim, texts.iter().map(|text| Allowed::Pattern(read(text))))
}

/// Splits a repository's write rule in two: one for a merge queue's refs, and one for the others.
///
/// Anyone who can push can give a branch a name like a merge queue's. So such a ref may write only
/// with the `merge_group` event, and only if `write_events` lists that.
fn split_merge_queue(mut writer: Rule) -> Vec<Rule> {
    let mut queue = writer.clone();
    let ([.., refs, events], [.., queue_refs, queue_events]) =
        (&mut writer.conditions[..], &mut queue.conditions[..])
    else {
        return vec![writer];
    };
    let is_queue_ref =
        |one: &Allowed| matches!(one, Allowed::Pattern(pattern) if names_queue(pattern));
    (queue_refs.any_of, refs.any_of) = refs.any_of.drain(..).partition(is_queue_ref);
    if queue_refs.any_of.is_empty() || !events.patterns().any(|event| event.matches(QUEUE_EVENT)) {
        return vec![writer];
    }
    queue_events.any_of = vec![Allowed::Pattern(Pattern::exactly(QUEUE_EVENT))];
    queue.name = queue.name.replace("to write", "to write from the queue");
    vec![writer, queue]
}

/// The rules that give a layer to a repository's pull requests and pushes.
///
/// A layer is named after the job's `ref`, so only a job that runs that ref's own code may get it.
/// `pull_request_target`, `workflow_run` and others carry the default branch's ref, and so does a
/// `pull_request` job once its pull request is merged. A merge queue's result decides what is
/// merged, so its jobs read only trusted entries, even when a push to its branch started them.
fn github_layer_rules(reader: &Rule) -> [Rule; 2] {
    let rule = |purpose: &str, event: &str, refs: Vec<Allowed>| {
        let mut rule = reader.clone();
        rule.name = format!("{} (for {purpose} layer)", rule.name);
        rule.conditions.extend([
            Condition::new("ref", refs),
            Condition::new("event_name", [Allowed::Pattern(Pattern::exactly(event))]),
        ]);
        rule.layer = Some(vec!["repository_id".to_owned(), "ref".to_owned()]);
        rule
    };
    let any = |pattern| Allowed::Pattern(Pattern::new(pattern));
    let branches = Allowed::Except(
        Pattern::new("refs/heads/**"),
        Pattern::new("refs/heads/gh-readonly-queue/**"),
    );
    [
        rule(
            "a pull request's",
            "pull_request",
            vec![any("refs/pull/**")],
        ),
        rule("a push's", "push", vec![branches, any("refs/tags/**")]),
    ]
}

impl Repository {
    /// The rule that lets any job of the repository read, and the rule that lets some write. The
    /// last two conditions of the second are `ref` and `event_name`.
    pub(super) fn rules(&self, github: &GitHub, index: usize) -> [Rule; 2] {
        // Both the name and the id must match. The id stays the same when a repository is
        // transferred to another owner, and a name can be registered again by someone else.
        let reader = Rule {
            name: format!("exchange.github.repositories[{index}]"),
            table: Table::GitHub,
            conditions: vec![
                Condition::new("repository", [Allowed::Name(self.repository.clone())]),
                Condition::new(
                    "repository_id",
                    [Allowed::Pattern(Pattern::exactly(&self.repository_id))],
                ),
            ],
            tenants: vec![self.tenant.clone()],
            verbs: Verb::READ_ONLY.into(),
            layer: None,
        };
        let mut writer = reader.clone();
        writer.name.push_str(" (to write)");
        writer.verbs = Verb::ALL.into();
        writer.conditions.extend([
            patterns(
                "ref",
                self.write_refs.as_ref().unwrap_or(&github.write_refs),
                Pattern::new,
            ),
            patterns(
                "event_name",
                self.write_events.as_ref().unwrap_or(&github.write_events),
                Pattern::exactly,
            ),
        ]);
        [reader, writer]
    }
}

impl Jobs {
    /// The entry as a rule. A scope that isn't a verb on its tenant is left out here, and
    /// validation reports it.
    pub(super) fn rule(&self, index: usize) -> Rule {
        let verb = |text: &String| match Scope::parse(text) {
            Some(Scope::On(verb, tenant)) if tenant == self.tenant => Some(verb),
            _ => Verb::parse(text),
        };
        Rule {
            name: format!("exchange.jobs[{index}]"),
            table: Table::Jobs,
            conditions: self.claims.clone(),
            tenants: vec![self.tenant.clone()],
            verbs: self.scopes.iter().filter_map(verb).collect(),
            layer: self.layer.clone(),
        }
    }
}

impl Developers {
    /// The entry's `audience`, or else its login client, since an ID token's audience is the client
    /// that requested it.
    pub(super) fn expected_audience(&self) -> Option<&String> {
        self.audience.as_ref().or(self.login_client_id.as_ref())
    }

    /// One rule each for the entry's subjects, emails and groups. Developers are always read-only.
    fn rules(&self, index: usize) -> Vec<Rule> {
        let addresses = self.emails.iter().cloned().map(Allowed::Name);
        let domains = self.email_domains.iter().cloned().map(Allowed::Domain);
        let verified = Condition::new(
            "email_verified",
            [Allowed::Pattern(Pattern::exactly("true"))],
        );
        let groups_claim = self.groups_claim.as_deref().unwrap_or("groups");
        let ways = [
            (
                "subject",
                patterns("sub", &self.subjects, Pattern::exactly),
                None,
            ),
            (
                "email",
                Condition::new("email", addresses.chain(domains)),
                Some(verified),
            ),
            (
                "group",
                patterns(groups_claim, &self.groups, Pattern::new),
                None,
            ),
        ];
        let hosted =
            (self.hosted_domain.clone()).map(|name| Condition::new("hd", [Allowed::Name(name)]));
        let used = ways
            .into_iter()
            .filter(|(_, listed, _)| !listed.any_of.is_empty());
        used.map(|(way, listed, also)| Rule {
            name: format!("exchange.developers[{index}] (by {way})"),
            table: Table::Developers,
            conditions: [Some(listed), also, hosted.clone()]
                .into_iter()
                .flatten()
                .collect(),
            tenants: self.tenants.clone(),
            verbs: Verb::READ_ONLY.into(),
            layer: None,
        })
        .collect()
    }
}
