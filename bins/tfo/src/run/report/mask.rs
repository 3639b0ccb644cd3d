//! Keeps sensitive values out of a report. Terraform hides one where it is marked, but the mark is
//! lost through `terraform_remote_state` and in what a provider echoes, such as `terraform_data`'s `output`.

use std::collections::BTreeSet;

use aho_corasick::AhoCorasick;
use hallpass_core::{Error, Result};
use serde_json::Value;

use crate::repo::{Inventory, Module};
use crate::terraform::{Plan, redact};

/// A value that is shorter counts only as a whole word, or it would match inside many others.
const LONG: usize = 6;

/// A plan's text, which is not to be shown until it is masked.
pub(in crate::run) struct Diff {
    pub(super) text: String,
    secrets: BTreeSet<String>,
}

impl Diff {
    pub(in crate::run) fn new(
        text: String,
        plan: &Plan,
        inventory: &Inventory,
        module: &Module,
    ) -> Self {
        let upstream = module
            .upstream
            .iter()
            .flat_map(|edge| &inventory.modules[edge.owner].code.outputs);
        let sensitive: BTreeSet<_> = upstream
            .filter(|(_, output)| output.is_sensitive)
            .map(|(name, _)| name)
            .collect();
        let mut pending = plan.sensitive_values();
        pending.extend(
            plan.remote_states()
                .iter()
                .flat_map(|(_, read)| sensitive.iter().map(|name| &read["outputs"][name])),
        );
        let mut secrets = BTreeSet::new();
        pending
            .into_iter()
            .for_each(|value| note(value, &mut secrets));
        // What a secret replaces was most likely the secret before it.
        let mask = Mask::of(secrets.iter().collect());
        let is_secret = |new: &Value| {
            let text = new.to_string();
            (new.is_string() || new.is_number())
                && mask.as_ref().is_ok_and(|mask| mask.text(&text) != text)
        };
        plan.replacements()
            .into_iter()
            .filter(|(_, new)| is_secret(new))
            .for_each(|(old, _)| note(old, &mut secrets));
        Self { text, secrets }
    }
}

/// Adds every way in which a plan's text may show some of `value`.
fn note(value: &Value, secrets: &mut BTreeSet<String>) {
    match value {
        Value::Array(items) => items.iter().for_each(|item| note(item, secrets)),
        Value::Object(members) => {
            // A short key is an attribute's name far more often than a secret.
            secrets.extend(members.keys().filter(|key| key.len() > LONG).cloned());
            members.values().for_each(|member| note(member, secrets));
        }
        Value::Number(number) => secrets.extend([number.to_string()]),
        Value::String(text) => {
            let forms = redact::spellings(text);
            let lines = forms.iter().flat_map(|form| form.lines()).map(str::trim);
            secrets.extend(
                lines
                    .filter(|line| line.contains(char::is_alphanumeric) || line.len() >= 4)
                    .map(str::to_owned),
            );
            // Terraform shows a string of JSON as the values within it.
            if text.trim_start().starts_with(['{', '[']) {
                note(&serde_json::from_str(text).unwrap_or_default(), secrets);
            }
        }
        Value::Null | Value::Bool(_) => {}
    }
}

/// The sensitive values of every module, since one's may show in another's plan.
pub(super) struct Mask(AhoCorasick);

impl Mask {
    pub(super) fn new<'a>(diffs: impl Iterator<Item = &'a Diff>) -> Result<Self> {
        Self::of(diffs.flat_map(|diff| &diff.secrets).collect())
    }

    fn of(secrets: BTreeSet<&String>) -> Result<Self> {
        let matcher = AhoCorasick::new(secrets).map_err(|_| {
            Error::invalid(
                "the plans have too many sensitive values to mask",
                "plan fewer modules at once",
            )
        });
        matcher.map(Self)
    }

    pub(super) fn text(&self, text: &str) -> String {
        let in_word = |c: char| c.is_alphanumeric();
        let mut hidden = vec![false; text.len()];
        for found in self.0.find_overlapping_iter(text) {
            if found.len() >= LONG
                || !text[..found.start()].ends_with(in_word)
                    && !text[found.end()..].starts_with(in_word)
            {
                hidden[found.range()].fill(true);
            }
        }
        redact::hide(text, &hidden)
    }

    /// Only a quoted key of an address can hold a value.
    pub(super) fn address(&self, address: &str) -> String {
        address
            .split_once('"')
            .map_or(address.to_owned(), |(name, keys)| {
                format!("{name}\"{}", self.text(keys))
            })
    }
}
