//! Finds the values that must be kept out of the reports.
//!
//! Terraform hides a value where it is marked as sensitive. But the mark is lost through
//! `terraform_remote_state`, and in what a provider echoes, such as `terraform_data`'s `output`.
//! So these are secret:
//!
//! - whatever any plan of the run marks as sensitive;
//! - whatever a module read from another state, unless it is known to be [public](Origins);
//! - the value that a secret replaces, which was most likely the secret before it.

use std::collections::BTreeSet;

use hallpass_core::Result;
use serde_json::Value;

use super::mask::{Mask, QuotedStrings, spellings};
use super::origins::Origins;
use crate::repo::{Inventory, Module};
use crate::run::diff::Diff;
use crate::run::outcome::Outcome;
use crate::run::session::Session;
use crate::terraform::{PlanFile, root_block};

/// One mask for all modules, since one's secret may show in another's plan.
pub(super) fn mask(
    session: &Session<'_>,
    inventory: &Inventory,
    outcomes: &[(&Module, Outcome)],
) -> Result<Mask> {
    let mut origins = Origins::new(session, inventory, outcomes);
    let marked = marked_in_states(outcomes)?;
    let mut secrets = BTreeSet::new();
    for (module, outcome) in outcomes {
        match &outcome.diff {
            Some(diff) => {
                secrets.extend(diff.sensitive.iter().flat_map(spellings));
                secrets.extend(read_from_states(
                    &mut origins,
                    &marked,
                    module,
                    outcome,
                    diff,
                )?);
            }
            None => secrets.extend(keys_in_doubt(&origins, module, outcome)),
        }
    }
    let mask = Mask::new(&secrets)?;
    let diffs = outcomes.iter().filter_map(|(_, each)| each.diff.as_ref());
    for (old, new) in diffs.flat_map(|diff| &diff.replacements) {
        if (new.is_string() || new.is_number()) && mask.would_change(&new.to_string()) {
            secrets.extend(spellings(old));
        }
    }
    Mask::new(&secrets)
}

/// The sensitive values in the states that this run planned. The code of an output doesn't show
/// that it echoes one which a provider or the `sensitive` function has marked.
fn marked_in_states(outcomes: &[(&Module, Outcome)]) -> Result<Mask> {
    let plans = outcomes
        .iter()
        .filter_map(|(_, each)| each.plan_file.as_ref());
    let mut values = BTreeSet::new();
    for state in plans.filter_map(|plan| PlanFile::open(plan)?.previous_state()) {
        values.extend(state.sensitive_values().into_iter().flat_map(spellings));
    }
    Mask::new(&values)
}

fn read_from_states(
    origins: &mut Origins<'_>,
    marked: &Mask,
    module: &Module,
    outcome: &Outcome,
    diff: &Diff,
) -> Result<BTreeSet<String>> {
    let mut secrets = BTreeSet::new();
    let shown = format!("{}\n{}", diff.text, outcome.failed_checks.join("\n"));
    let quoted = QuotedStrings::new(&shown)?;
    let forms_of = |value: &Value| quoted.spellings_and_parts(value);
    for read in &diff.reads {
        let location = read.location(&module.folder);
        for (name, value) in &read.outputs {
            if origins.is_public_by_code(&location, name)
                && !marked.would_change(&value.to_string())
            {
                continue;
            }
            // Fetching a state takes time, so that is done only for a value that would be shown.
            let forms = forms_of(value);
            if Mask::new(&forms)?.would_change(&shown) && !origins.is_public(module, read, name) {
                secrets.extend(forms);
            }
        }
    }
    // There is no record of whether an output's previous value was sensitive, so it is masked. The
    // parts of it that are still in the current value were handled above.
    for previous in &diff.previous_reads {
        let location = previous.location(&module.folder);
        for (name, old) in &previous.outputs {
            let current = (diff.reads.iter())
                .filter(|read| read.location(&module.folder) == location)
                .filter_map(|read| read.outputs.get(name));
            let gone = &forms_of(old) - &current.flat_map(forms_of).collect();
            if Mask::new(&gone)?.would_change(&shown) {
                secrets.extend(gone);
            }
        }
    }
    Ok(secrets)
}

/// The resource keys to mask after an `apply` with no plan file. Only the addresses are known then,
/// and not the secret values to compare their keys with. So a key is masked wherever the code may
/// have taken it from a secret output.
fn keys_in_doubt(origins: &Origins<'_>, module: &Module, outcome: &Outcome) -> BTreeSet<String> {
    let code = &module.code;
    if code.reads.is_empty() {
        return BTreeSet::new();
    }
    let reads_secrets = !origins.reads_only_public(module);
    let changes = outcome.changes.iter().flat_map(|each| &each.resources);
    let in_doubt = changes.filter(|change| {
        let block = root_block(&change.address);
        !code.blocks.contains(&block) || reads_secrets && code.derived.follows_states(&block)
    });
    let keys = in_doubt.flat_map(|change| change.address.split("[\"").skip(1));
    keys.map(|key| key.rsplit_once("\"]").map_or(key, |(key, _)| key))
        .flat_map(|key| spellings(&Value::from(key)))
        .collect()
}
