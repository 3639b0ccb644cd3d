//! Plans a module as if the plans before it had been applied, to see whether it would then fail.
//!
//! The trial runs in an [`Overlay`] of the module's code. There, each reference to a
//! `terraform_remote_state` goes to a local value, which has the planned outputs in place of the
//! current ones. An output that is known only after apply is unknown in the trial too.

use std::collections::BTreeMap;

use hallpass_core::internal::files;
use hallpass_core::{Error, Result};
use serde_json::Value;

use super::overlay::Overlay;
use crate::code::{ReadBlock, Repeat};
use crate::disk;
use crate::run::step::ModuleRun;
use crate::terraform::{PlannedOutput, Problem};

const BLOCK_PREFIX: &str = "data.terraform_remote_state.";
const LOCAL_PREFIX: &str = "local.tfo_planned_";
/// An expression of no particular type that Terraform can't evaluate until apply.
const UNKNOWN: &str = "jsondecode(timestamp())";
/// The errors that an unknown value can cause even though the real value would be accepted.
const NEEDS_KNOWN_VALUE: [&str; 3] = [
    "Invalid count argument",
    "Invalid for_each argument",
    "Invalid import id argument",
];

/// What one `terraform_remote_state` block will read.
#[derive(Default)]
pub(super) struct Substitute {
    /// The outputs that will differ.
    pub(super) outputs: BTreeMap<String, PlannedOutput>,
    /// Whether the state doesn't exist yet, so that the block itself fails.
    pub(super) lacks_state: bool,
}

/// An error that the module would still have once the outputs in `substitutes` are applied, if any.
/// `original` holds the errors from its real plan.
pub(super) fn remaining_error(
    step: &ModuleRun<'_>,
    substitutes: &BTreeMap<&str, Substitute>,
    original: &[Problem],
) -> Result<Option<Problem>> {
    // With HCP Terraform, a trial plan would upload the overlay to the service, so none is made. An
    // error counts as fixed only if it says that one of the planned outputs is missing.
    if step.module.code.backend.location.is_remote() {
        let outputs = || substitutes.values().flat_map(|each| &each.outputs);
        let is_cured = |problem: &Problem| {
            outputs().any(|(name, planned)| {
                !matches!(planned, PlannedOutput::Removed)
                    && problem.mentions(&format!("attribute named \"{name}\""))
            })
        };
        return Ok(original.iter().find(|each| !is_cured(each)).cloned());
    }
    let is_excused = |problem: &Problem| {
        let is_new = original.iter().all(|old| old.summary != problem.summary);
        let needs_known_value = NEEDS_KNOWN_VALUE.contains(&problem.summary.as_str());
        substitutes.keys().any(|name| problem.lacks_state(name))
            || needs_known_value && (is_new || problem.mentions(" apply"))
            // A new error from a provider is ignored too. The provider may have looked up something
            // that the other module's plan has yet to create.
            || is_new && problem.is_from_provider()
    };
    let mut problems = plan(step, substitutes)?.into_iter();
    Ok(problems
        .find(|each| !is_excused(each))
        .map(|error| Problem {
            detail: error.detail.replace(LOCAL_PREFIX, BLOCK_PREFIX),
            ..error
        }))
}

/// The errors of the trial plan.
fn plan(step: &ModuleRun<'_>, substitutes: &BTreeMap<&str, Substitute>) -> Result<Vec<Problem>> {
    let mut by_folder = BTreeMap::<_, Vec<_>>::new();
    for block in &step.module.code.read_blocks {
        if let Some(substitute) = substitutes.get(block.name.as_str()) {
            let blocks = by_folder.entry(block.folder.as_path()).or_default();
            blocks.push((block, substitute));
        }
    }
    let folders = by_folder.keys().copied().chain([&*step.module.folder]);
    let overlay = Overlay::new(step.session.scratch_path("trial")?, folders)?;
    for (folder, blocks) in &by_folder {
        let listing = disk::list(folder)?;
        for file in step
            .task
            .query
            .invocation
            .dialect
            .code_files(&listing.files)
        {
            let bytes = std::fs::read(file).map_err(|error| {
                let cause = format!("can't read {}: {}", file.display(), files::cause(&error));
                Error::invalid(cause, "check its permissions")
            })?;
            let code = String::from_utf8_lossy(&bytes).into_owned();
            let redirected =
                (blocks.iter()).fold(code, |code, (block, _)| redirect(&code, &block.name));
            overlay.write(file, &redirected)?;
        }
        let locals: String = (blocks.iter())
            .map(|(block, substitute)| local_value(block, substitute))
            .collect();
        overlay.write(&folder.join("tfo_planned_outputs.tf"), &locals)?;
    }

    let typed = &step.task.command;
    let unwanted = ["out", "json", "generate-config-out"];
    let mut command = step.plan_command()?;
    step.launcher.drop_inherited_options(&mut command);
    command
        .current_dir(overlay.path(&step.module.folder))
        .args(typed.inherited.without(&unwanted).words())
        .args(step.configured_variables()?)
        .args(typed.typed.without(&unwanted).words())
        .args(["-lock=false", "-no-color"]);
    let finished = step.session.terraform.run(&mut command, &|_, _| {})?;
    match finished.code {
        Some(0 | 2) => Ok(Vec::new()),
        _ if finished.transcript.problems.is_empty() => {
            Err(Error::invalid("Terraform didn't finish", "plan it again"))
        }
        _ => Ok(finished.transcript.problems),
    }
}

/// `code` with each reference to the block `name` turned into one to its local value.
fn redirect(code: &str, name: &str) -> String {
    let reference = format!("{BLOCK_PREFIX}{name}");
    let mut parts = code.split(&reference);
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |text, rest| {
        let is_longer_name = rest.starts_with(|c: char| c.is_alphanumeric() || "_-".contains(c));
        let prefix = if is_longer_name {
            BLOCK_PREFIX
        } else {
            LOCAL_PREFIX
        };
        format!("{text}{prefix}{name}{rest}")
    })
}

/// A `locals` block with the value that `block` will have.
fn local_value(block: &ReadBlock, substitute: &Substitute) -> String {
    let outputs = &substitute.outputs;
    let changed = literal(
        &outputs.keys().cloned().collect(),
        &Value::Null,
        &Value::Null,
    );
    let planned = object(outputs.iter().filter_map(|(name, planned)| match planned {
        PlannedOutput::Removed => None,
        PlannedOutput::Unknown => Some((name, UNKNOWN.to_owned())),
        PlannedOutput::Value {
            value,
            unknown,
            value_type,
        } => Some((name, literal(value, unknown, value_type))),
    }));
    let with_planned = |read: &str| {
        let kept = format!("{{ for k, v in {read}.outputs : k => v if !contains({changed}, k) }}");
        format!("merge({read}, {{ outputs = merge({read}.defaults, {kept}, {planned}) }})")
    };
    let current = format!("{BLOCK_PREFIX}{}", block.name);
    let value = match (block.repeat, substitute.lacks_state) {
        (Repeat::Once, true) => format!("{{ outputs = {planned} }}"),
        (_, true) => UNKNOWN.to_owned(),
        (Repeat::Once, false) => with_planned(&current),
        (Repeat::Count, false) => format!("[for read in {current} : {}]", with_planned("read")),
        (Repeat::ForEach, false) => {
            format!(
                "{{ for key, read in {current} : key => {} }}",
                with_planned("read")
            )
        }
    };
    let name = LOCAL_PREFIX.trim_start_matches("local.");
    format!("locals {{\n  {name}{} = {value}\n}}\n", block.name)
}

fn object<'a>(members: impl Iterator<Item = (&'a String, String)>) -> String {
    let member = |(key, value): (&String, String)| format!("{} = {value}", quoted(key));
    format!(
        "{{ {} }}",
        members.map(member).collect::<Vec<_>>().join(", ")
    )
}

fn quoted(text: &str) -> String {
    let json = Value::from(text).to_string();
    json.replace("${", "$${").replace("%{", "%%{")
}

/// A planned value as HCL. `unknown` has its shape, with `true` for each unknown part, and
/// `value_type` is its type as Terraform writes one in JSON, or null.
fn literal(value: &Value, unknown: &Value, value_type: &Value) -> String {
    let (kind, inner) = (value_type[0].as_str().unwrap_or_default(), &value_type[1]);
    let is_collection = matches!(kind, "list" | "set" | "map");
    let text = match value {
        _ if *unknown == true => return UNKNOWN.to_owned(),
        Value::String(text) => quoted(text),
        Value::Array(items) => {
            let item = |(at, item): (usize, &Value)| {
                literal(
                    item,
                    &unknown[at],
                    if is_collection { inner } else { &inner[at] },
                )
            };
            let items: Vec<_> = items.iter().enumerate().map(item).collect();
            format!("[{}]", items.join(", "))
        }
        Value::Object(known) => {
            // A member that is unknown is only in `unknown`.
            let absent = unknown.as_object().into_iter().flatten();
            let absent = absent.filter(|(key, _)| !known.contains_key(*key));
            object(known.iter().chain(absent).map(|(key, _)| {
                let member_type = if is_collection { inner } else { &inner[key] };
                (key, literal(&value[key], &unknown[key], member_type))
            }))
        }
        other => other.to_string(),
    };
    match is_collection {
        true => format!("to{kind}({text})"),
        false => text,
    }
}
