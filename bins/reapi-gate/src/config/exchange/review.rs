//! Rules that don't do what their author meant: those that can never match, and those that admit
//! too many.

use std::fmt;

use super::branches::{differs_by_branch, limits_branches};
use super::file::{Developers, Exchange, GitHub, Jobs};
use super::systems::{
    Form, GITHUB, QUEUE_EVENT, QUEUE_REFS, REGISTERED_CLAIMS, RISKY_EVENTS, System, names_queue,
};
use crate::policy::Verb;
use crate::policy::admission::{Condition, Pattern, Rule, Table};

/// Domains at which anybody can get a verified address.
const PUBLIC_MAIL: &str = "gmail.com googlemail.com outlook.com hotmail.com live.com yahoo.com icloud.com proton.me protonmail.com";

pub(super) struct Finding {
    pub(super) cause: String,
    pub(super) next_step: String,
    /// It stops the gate. Only a sure fault does, and none in a key that 0.1.0 accepted.
    pub(super) is_error: bool,
}

fn error(cause: String, next_step: impl Into<String>) -> Finding {
    Finding {
        cause,
        next_step: next_step.into(),
        is_error: true,
    }
}

fn warning(cause: String, next_step: impl Into<String>) -> Finding {
    error(cause, next_step).error_if(false)
}

impl Finding {
    fn error_if(mut self, sure: bool) -> Self {
        self.is_error &= sure;
        self
    }

    fn about(mut self, rule: &str) -> Self {
        self.cause = format!("{rule}: {}", self.cause);
        self
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.next_step.as_str() {
            "" => f.write_str(&self.cause),
            next_step => write!(f, "{}; {next_step}", self.cause),
        }
    }
}

impl Exchange {
    pub(super) fn review(&self) -> Vec<Finding> {
        let jobs = self.jobs.iter().enumerate().flat_map(|(index, entry)| {
            let rule = entry.rule(index);
            let findings = self.review_job(entry, &rule).into_iter();
            findings.map(move |finding| finding.about(&rule.name))
        });
        let developers = self
            .developers
            .iter()
            .enumerate()
            .flat_map(|(index, entry)| {
                let findings = review_developers(entry).into_iter();
                findings.map(move |finding| finding.about(&format!("exchange.developers[{index}]")))
            });
        let github = self.github.iter().flat_map(review_github);
        github.chain(jobs).chain(developers).collect()
    }

    fn review_job(&self, entry: &Jobs, rule: &Rule) -> Vec<Finding> {
        let is_github = self
            .github
            .iter()
            .any(|github| github.issuer == entry.issuer);
        let known = System::at(&entry.issuer).or(is_github.then_some(&GITHUB));
        let system = known.or_else(|| System::suggested_by(&rule.conditions));
        let mut findings = Vec::from_iter(admits_anyone(entry, rule, system));
        if condition_on(rule, "iss")
            .is_some_and(|iss| !iss.patterns().any(|p| p.matches(&entry.issuer)))
        {
            findings.push(error(
                "`iss` can never match, since it isn't the entry's `issuer`".to_owned(),
                "remove it",
            ));
        }
        findings.extend(self.misplaced_audience(entry, rule));
        if rule.verbs.contains(&Verb::Run) && !rule.verbs.contains(&Verb::CasWrite) {
            let cause = "remoteexecution:Run without cas:Write can't upload a build's inputs";
            findings.push(warning(cause.to_owned(), "add cas:Write"));
        }
        let layer = review_layer(rule, system).into_iter();
        findings.extend(layer.map(|finding| finding.error_if(known.is_some())));
        let Some(system) = system else {
            if rule.verbs.contains(&Verb::ActionCacheWrite) && !limits_branches(rule) {
                findings.push(warning(
                    "it names no branch, so a job on any branch may write the action cache"
                        .to_owned(),
                    "pin the claim that holds the branch, and give other jobs a `layer`",
                ));
            }
            return findings;
        };
        if entry.issuer.strip_suffix('/') == Some(system.public_issuer) {
            findings.push(error(
                "`issuer` can never match".to_owned(),
                "remove the `/` at its end",
            ));
        }
        let misfits = rule
            .conditions
            .iter()
            .flat_map(|condition| misfits(system, condition));
        findings.extend(
            misfits
                .chain(queue_misfit(rule))
                .map(|finding| finding.error_if(known.is_some())),
        );
        findings.extend(unreviewed_writer(system, rule, system.reviewed));
        findings
    }

    /// Only an entry's own `audience` says which tokens reach its rule.
    fn misplaced_audience(&self, entry: &Jobs, rule: &Rule) -> Option<Finding> {
        if entry.audience.is_some() {
            return None;
        }
        let github = self
            .github
            .iter()
            .map(|github| (&github.issuer, &github.audience));
        let jobs = self
            .jobs
            .iter()
            .map(|other| (&other.issuer, &other.audience));
        let mut siblings = github
            .chain(jobs)
            .filter(|(issuer, _)| **issuer == entry.issuer);
        let unheeded = match siblings.find_map(|(_, audience)| audience.as_ref()) {
            Some(audience) => format!("another entry's `{audience}`"),
            None => condition_on(rule, "aud").map(|_| "the `aud` in its `claims`".to_owned())?,
        };
        let cause = format!("it takes only the gate's audience, whatever {unheeded} says");
        Some(warning(cause, "give it an `audience`"))
    }
}

fn condition_on<'a>(rule: &'a Rule, claim: &str) -> Option<&'a Condition> {
    rule.conditions
        .iter()
        .find(|condition| condition.claim == claim)
}

/// Whether `pattern` shares a value with one in the space-separated `list`.
fn overlaps(pattern: &Pattern, list: &str) -> bool {
    list.split(' ')
        .any(|listed| pattern.overlaps(&Pattern::new(listed)))
}

fn may_be(condition: &Condition, list: &str) -> bool {
    condition.patterns().any(|pattern| overlaps(pattern, list))
}

fn admits_anyone(entry: &Jobs, rule: &Rule, system: Option<&System>) -> Option<Finding> {
    let pins: Vec<_> = (rule.conditions.iter())
        .filter(|condition| !["iss", "aud"].contains(&condition.claim.as_str()))
        .filter(|condition| condition.patterns().all(Pattern::is_exact))
        .collect();
    let owner = system.map_or("the claim that names your project", |system| system.owner);
    let next_step = format!("give {owner} an exact value");
    if pins.is_empty() {
        let cause = "it pins no claim exactly, so it may admit anyone with a token from the issuer";
        return Some(error(cause.to_owned(), next_step));
    }
    let mut owners = rule
        .conditions
        .iter()
        .filter(|condition| condition.identifies());
    let is_owned = |claim: &str, pattern: &Pattern| {
        let mut starts = system.iter().flat_map(|system| system.owned);
        let start = Pattern::exactly(fixed_start(pattern));
        names_an_owner(pattern)
            && starts.all(|(name, list)| *name != claim || overlaps(&start, list))
    };
    if owners.any(|owner| owner.patterns().all(|one| is_owned(&owner.claim, one))) {
        return None;
    }
    let names: Vec<_> = pins.iter().map(|pin| format!("`{}`", pin.claim)).collect();
    let cause = format!(
        "it admits anyone at {}, since any project's job can have this {}",
        entry.issuer,
        names.join(" and ")
    );
    // At a company's own issuer, everyone may be meant.
    Some(error(cause, next_step).error_if(is_public(&entry.issuer)))
}

/// Whether anyone can get a token there.
fn is_public(issuer: &str) -> bool {
    issuer == "https://accounts.google.com"
        || System::at(issuer).is_some_and(|system| system.public_issuer == issuer)
}

fn fixed_start(pattern: &Pattern) -> &str {
    pattern.as_str().split('*').next().unwrap_or_default()
}

/// Whether a whole name comes before any wildcard, as in `example/*` and `organization:example:**`.
fn names_an_owner(pattern: &Pattern) -> bool {
    let fixed = fixed_start(pattern);
    pattern.is_exact() || fixed.contains('/') || fixed.matches(':').count() > 1
}

/// The parts of `condition` that no token of `system` can meet.
fn misfits(system: &System, condition: &Condition) -> Vec<Finding> {
    let claim = &condition.claim;
    let claims = format!("{} {REGISTERED_CLAIMS}", system.claims);
    if !overlaps(&Pattern::exactly(claim), &claims) {
        let cause = format!(
            "{} is not known to send a claim `{claim}`, so this may never match",
            system.name
        );
        return vec![unknown_word(claim, &claims, cause)];
    }
    let Some((_, form)) = system.forms.iter().find(|(name, _)| name == claim) else {
        return Vec::new();
    };
    let misfit = |pattern: &Pattern| {
        let text = pattern.as_str();
        let cause = format!("`{text}` can never match {}'s `{claim}`", system.name);
        match form {
            Form::Like(list, example) if !overlaps(pattern, list) => {
                Some(error(cause, format!("write it like \"{example}\"")))
            }
            Form::Unlike(list, advice) if overlaps(&Pattern::exactly(text), list) => {
                Some(error(cause, *advice))
            }
            Form::Word(list) if !overlaps(pattern, list) => Some(unknown_word(text, list, cause)),
            Form::Flag if !overlaps(pattern, "true false") => {
                Some(error(cause, "use true or false"))
            }
            Form::Number
                if !text
                    .bytes()
                    .all(|byte| byte.is_ascii_digit() || byte == b'*') =>
            {
                Some(error(cause, "give the number"))
            }
            Form::Misleading(list, advice)
                if !text.contains("**") && overlaps(&Pattern::exactly(text), list) =>
            {
                Some(warning(
                    format!("`{text}` matches no branch's `{claim}`"),
                    *advice,
                ))
            }
            _ => None,
        }
    };
    condition.patterns().filter_map(misfit).collect()
}

/// A slip of the pen is sure. Another word may be newer than this release.
fn unknown_word(word: &str, known: &str, cause: String) -> Finding {
    let lower = word.to_ascii_lowercase();
    match known
        .split(' ')
        .find(|known| strsim::osa_distance(&lower, known) <= 1)
    {
        Some(meant) => error(cause, format!("write `{meant}`")),
        None => warning(cause, "compare it with a real token"),
    }
}

/// A merge queue's jobs have both a ref and an event of their own, and a rule needs both.
fn queue_misfit(rule: &Rule) -> Option<Finding> {
    let (refs, events) = (
        condition_on(rule, "ref")?,
        condition_on(rule, "event_name")?,
    );
    let has_ref = refs.patterns().any(names_queue);
    let writes = rule.table == Table::Jobs && rule.verbs.contains(&Verb::ActionCacheWrite);
    if has_ref && writes && may_be(events, "push workflow_dispatch create") {
        let cause =
            "it lets anyone who pushes a branch named like a merge queue's write the action cache";
        return Some(warning(
            cause.to_owned(),
            "give the queue an entry of its own, with only \"merge_group\"",
        ));
    }
    if has_ref && !may_be(events, QUEUE_EVENT) {
        let cause = "a merge queue's ref is listed without its event";
        return Some(warning(cause.to_owned(), "add \"merge_group\""));
    }
    let names_event = events
        .patterns()
        .any(|pattern| pattern.as_str() == QUEUE_EVENT);
    (names_event && !may_be(refs, QUEUE_REFS)).then(|| {
        let cause = "`merge_group` can never match, since no ref is a merge queue's";
        error(
            cause.to_owned(),
            "add \"refs/heads/gh-readonly-queue/main/*\"",
        )
    })
}

fn unreviewed_writer(system: &System, rule: &Rule, next_step: &str) -> Option<Finding> {
    let fits = |&(claim, values): &(&str, &str)| {
        condition_on(rule, claim)
            .is_none_or(|condition| !values.is_empty() && may_be(condition, values))
    };
    let job = system
        .unreviewed
        .iter()
        .find(|job| job.claims.iter().all(fits))?;
    (rule.verbs.contains(&Verb::ActionCacheWrite)).then(|| {
        warning(
            format!("it lets {} write the action cache", job.who),
            next_step,
        )
    })
}

/// Finds the jobs that would share a layer, and so could plant results for each other.
fn review_layer(rule: &Rule, system: Option<&System>) -> Vec<Finding> {
    let Some(claims) = &rule.layer else {
        return Vec::new();
    };
    let naming: Vec<_> = (claims.iter())
        .map(|claim| Condition::new(claim, []))
        .collect();
    let mut findings: Vec<_> = (system.into_iter())
        .flat_map(|system| naming.iter().flat_map(move |claim| misfits(system, claim)))
        .collect();
    if !claims.iter().any(|claim| differs_by_branch(claim)) {
        findings.push(warning(
            "its `layer` names no branch, so jobs on different branches get each other's results"
                .to_owned(),
            "add the claim that holds the branch",
        ));
    }
    if !naming.iter().any(Condition::identifies) {
        findings.push(warning(
            "its `layer` names no project, so jobs of different projects can get each other's results".to_owned(),
            "add the claim that holds the project's id",
        ));
    }
    let allows = |claim, list| condition_on(rule, claim).is_none_or(|one| may_be(one, list));
    if system.is_some_and(|system| system.name == GITHUB.name)
        && allows("event_name", RISKY_EVENTS)
        && allows("ref", "refs/heads/**")
    {
        findings.push(warning(
            "it gives the default branch's layer to pull_request_target, workflow_run or issue_comment jobs, which can run code from a pull request".to_owned(),
            "pin `event_name` to \"pull_request\" or \"push\"",
        ));
    }
    findings
}

fn review_github(github: &GitHub) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (index, entry) in github.repositories.iter().enumerate() {
        let name = &entry.repository;
        let [_, writer] = entry.rules(github, index);
        let events = entry.write_events.as_ref().unwrap_or(&github.write_events);
        let risky: Vec<_> = (events.iter())
            .filter(|event| RISKY_EVENTS.split(' ').any(|risky| risky == *event))
            .collect();
        findings.extend(risky.iter().map(|event| {
            warning(
                format!(
                    "{event} jobs of {name} may write, and they can run code from a pull request"
                ),
                "",
            )
        }));

        let mut more: Vec<_> = writer
            .conditions
            .iter()
            .flat_map(|one| misfits(&GITHUB, one))
            .collect();
        if name.contains('*') || !name.contains('/') {
            more.push(warning(
                format!("`{name}` can never match a repository"),
                "write it like \"OWNER/NAME\", or use [[exchange.jobs]]",
            ));
        }
        more.extend(queue_misfit(&writer));
        if risky.is_empty() {
            more.extend(unreviewed_writer(
                &GITHUB,
                &writer,
                "narrow `write_refs` and `write_events`",
            ));
        }
        findings.extend(
            more.into_iter()
                .map(|finding| finding.error_if(false).about(&format!("repository {name}"))),
        );
    }
    findings
}

fn review_developers(entry: &Developers) -> Vec<Finding> {
    let mut findings = Vec::new();
    for group in entry.groups.iter().map(|group| Pattern::new(group)) {
        let who = if group.is_all_wild() {
            "is in a group"
        } else if is_public(&entry.issuer) && !names_an_owner(&group) {
            "makes a group with such a name"
        } else {
            continue;
        };
        findings.push(error(
            format!("the group `{group}` admits anyone who {who}"),
            "name your groups",
        ));
    }
    for domain in &entry.email_domains {
        if PUBLIC_MAIL
            .split(' ')
            .any(|public| public.eq_ignore_ascii_case(domain))
        {
            findings.push(warning(
                format!("`{domain}` admits anyone who signs up there"),
                "list those people in `emails`",
            ));
        }
    }
    for email in entry
        .emails
        .iter()
        .filter(|email| email.contains('*') || !email.contains('@'))
    {
        findings.push(warning(
            format!("`{email}` can never match an email"),
            "give a whole address, or use `email_domains`",
        ));
    }
    for subject in entry
        .subjects
        .iter()
        .filter(|subject| subject.contains('*'))
    {
        findings.push(warning(
            format!("`{subject}` can never match, since `subjects` takes no patterns"),
            "list each, or use `groups`",
        ));
    }
    if let Some(path) = entry
        .issuer
        .strip_prefix("https://login.microsoftonline.com/")
    {
        if ["common/", "organizations/"]
            .iter()
            .any(|shared| path.starts_with(shared))
        {
            let cause = "`issuer` can never match, since Entra's tokens name their directory";
            findings.push(warning(cause.to_owned(), "put your directory's id in it"));
        }
        if !(entry.emails.is_empty() && entry.email_domains.is_empty()) {
            let cause = "an email can never match, since Entra sends no `email_verified`";
            findings.push(warning(cause.to_owned(), "use `groups`"));
        }
    }
    findings
}
