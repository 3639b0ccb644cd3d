//! One condition of a rule: a claim, and the values that it may have.

use std::fmt;

use serde_json::{Map, Value};

use super::Pattern;

/// The claims of GitHub, GitLab and Buildkite that say nothing about who owns a job. They describe
/// its kind or its trigger, so anyone's job can have any value. A name that ends in `*` is a
/// prefix.
const OWNERLESS_CLAIMS: &str = "aud iss exp iat nbf typ ver email_verified \
    ref ref_path ref_type ref_protected base_ref head_ref sha event_name environment workflow workflow_sha \
    job_workflow_ref job_workflow_sha run_number run_attempt runner_environment repository_visibility \
    actor actor_id repo_property_* runner_id agent_tag:* \
    pipeline_source job_source project_visibility user_access_level environment_protected \
    environment_action deployment_tier ci_config_sha \
    pipeline_slug build_branch build_tag build_commit build_number build_source step_key queue_key cluster_name";

/// One value that a claim may have.
#[derive(Clone, Debug)]
pub(crate) enum Allowed {
    /// Numbers and booleans match as their text, and an array by any of its items.
    Pattern(Pattern),
    /// A string that matches the first pattern and not the second.
    Except(Pattern, Pattern),
    /// A string, compared without regard to case.
    Name(String),
    /// An email address in this domain, compared without regard to case.
    Domain(String),
}

impl Allowed {
    fn accepts(&self, value: &Value) -> bool {
        match (self, value) {
            (Self::Pattern(pattern), Value::Array(items)) => {
                items.iter().any(|item| scalar_matches(pattern, item))
            }
            (Self::Pattern(pattern), _) => scalar_matches(pattern, value),
            (Self::Except(pattern, excluded), Value::String(text)) => {
                pattern.matches(text) && !excluded.matches(text)
            }
            (Self::Name(name), Value::String(text)) => text.eq_ignore_ascii_case(name),
            (Self::Domain(name), Value::String(text)) => text
                .split_once('@')
                .is_some_and(|(_, domain)| domain.eq_ignore_ascii_case(name)),
            _ => false,
        }
    }
}

fn scalar_matches(pattern: &Pattern, value: &Value) -> bool {
    match value {
        // GitHub sends `""` for a claim that doesn't apply, which `*` must not take for a value.
        Value::String(text) => !text.is_empty() && pattern.matches(text),
        Value::Number(_) | Value::Bool(_) => pattern.matches(&value.to_string()),
        _ => false,
    }
}

/// A condition on one claim. It holds if the token's `claim` matches one of `any_of`.
#[derive(Clone, Debug)]
pub(crate) struct Condition {
    pub(crate) claim: String,
    pub(crate) any_of: Vec<Allowed>,
}

impl Condition {
    pub(crate) fn new(claim: &str, any_of: impl IntoIterator<Item = Allowed>) -> Self {
        Self {
            claim: claim.to_owned(),
            any_of: any_of.into_iter().collect(),
        }
    }

    pub(crate) fn holds(&self, claims: &Map<String, Value>) -> bool {
        find_claim(claims, &self.claim)
            .is_some_and(|value| self.any_of.iter().any(|allowed| allowed.accepts(value)))
    }

    /// Whether the claim can identify the project or the person that a token belongs to.
    pub(crate) fn identifies_owner(&self) -> bool {
        !OWNERLESS_CLAIMS
            .split(' ')
            .any(|name| match name.strip_suffix('*') {
                Some(start) => self.claim.starts_with(start),
                None => name == self.claim,
            })
    }

    pub(crate) fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        self.any_of.iter().filter_map(|allowed| match allowed {
            Allowed::Pattern(pattern) => Some(pattern),
            _ => None,
        })
    }

    /// Why the condition fails. The text reveals the rule's values, so only the gate's operator may
    /// see it.
    pub(crate) fn mismatch(&self, claims: &Map<String, Value>) -> String {
        let found = match find_claim(claims, &self.claim) {
            Some(value) => format!("{:.300}", value.to_string()),
            None => "missing".to_owned(),
        };
        let wanted: Vec<_> = self.any_of.iter().map(Allowed::to_string).collect();
        let wanted = match wanted.as_slice() {
            [] => "no value".to_owned(),
            _ => wanted.join(" or "),
        };
        format!("`{}` is {found}, and the rule takes {wanted}", self.claim)
    }
}

/// The claim named `name`. If there is none, the dots in `name` are read as a path into nested
/// objects.
pub(super) fn find_claim<'a>(claims: &'a Map<String, Value>, name: &str) -> Option<&'a Value> {
    claims.get(name).or_else(|| {
        name.match_indices('.')
            .find_map(|(at, _)| find_claim(claims.get(&name[..at])?.as_object()?, &name[at + 1..]))
    })
}

impl fmt::Display for Allowed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pattern(pattern) => write!(f, "\"{pattern}\""),
            Self::Except(pattern, excluded) => write!(f, "\"{pattern}\" but not \"{excluded}\""),
            Self::Name(name) => write!(f, "\"{name}\""),
            Self::Domain(name) => write!(f, "an address at {name}"),
        }
    }
}
