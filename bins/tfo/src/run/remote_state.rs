//! Reads again the states that a saved plan read, through a module of our own that does nothing
//! else. So it works for any backend, and refreshes none of the real module's resources.

use std::collections::BTreeMap;

use hallpass_core::Result;
use hallpass_core::internal::{files, parse};
use serde_json::{Map, Value, json};

use super::launcher::{Launcher, Pass};
use crate::code::Outputs;
use crate::terraform::{self, Plan, ReadOnly};
use crate::vars;

/// An output that is no longer what `plan` read, among those that are `used` of each block, or else all.
pub(super) fn changed_output(
    launcher: &Launcher<'_>,
    plan: &Plan,
    used: Option<&BTreeMap<String, Outputs>>,
) -> Result<Option<String>> {
    let then = plan.remote_states();
    if then.is_empty() {
        return Ok(None);
    }
    let current = read_again(launcher, then.iter().map(|(_, attributes)| *attributes))?;
    let now: BTreeMap<_, _> = current.remote_states().into_iter().collect();
    Ok(then
        .iter()
        .enumerate()
        .find_map(|(index, (name, attributes))| {
            let (old, new) = (
                &attributes["outputs"],
                now.get(label(index).as_str())
                    .map_or(&Value::Null, |attributes| &attributes["outputs"]),
            );
            let is_used = |output: &str| {
                used.is_none_or(|used| {
                    used.get(*name)
                        .is_some_and(|outputs| outputs.contains(output))
                })
            };
            let mut outputs = [old, new]
                .into_iter()
                .filter_map(Value::as_object)
                .flat_map(Map::keys);
            let changed =
                outputs.find(|output| old.get(output) != new.get(output) && is_used(output))?;
            Some(format!(
                "the output `{changed}` in `terraform_remote_state.{name}`"
            ))
        }))
}

fn label(index: usize) -> String {
    format!("state_{index}")
}

fn read_again<'a>(
    launcher: &Launcher<'_>,
    states: impl Iterator<Item = &'a Value>,
) -> Result<Plan> {
    let blocks: Map<_, _> = states
        .enumerate()
        .map(|(index, attributes)| (label(index), block(launcher, attributes)))
        .collect();
    // Within the module's folder, where a version manager picks the same Terraform.
    let parent = launcher.module.folder.join(".terraform");
    std::fs::create_dir_all(&parent).map_err(|error| files::unwritable(&parent, &error))?;
    let folder = terraform::private_folder(&parent)?;
    let code = json!({"data": {"terraform_remote_state": blocks}}).to_string();
    terraform::write_scratch(&folder.path().join("main.tf.json"), code.as_bytes())?;
    let ask = |verb: ReadOnly, words: &[&str]| {
        let mut command = launcher.own_command(&verb, Pass::Ephemeral)?;
        command
            .current_dir(folder.path())
            .env_remove(vars::DATA_DIR)
            .env_remove(vars::WORKSPACE)
            .args(words);
        launcher.session.terraform.capture(&mut command)
    };
    ask(
        ReadOnly::plan(),
        &["-no-color", "-input=false", "-lock=false", "-out=plan"],
    )?;
    parse::json(
        &ask(ReadOnly::show(), &["-json", "plan"])?,
        "the output of `show -json`",
    )
}

fn block(launcher: &Launcher<'_>, attributes: &Value) -> Value {
    let mut block: Value = ["backend", "config", "workspace", "defaults"]
        .into_iter()
        .filter(|key| !attributes[key].is_null())
        .map(|key| (key, attributes[key].clone()))
        .collect();
    if block["backend"] == "local" {
        for (key, default) in [
            ("path", "terraform.tfstate"),
            ("workspace_dir", "terraform.tfstate.d"),
        ] {
            let path = launcher
                .module
                .folder
                .join(block["config"][key].as_str().unwrap_or(default));
            block["config"][key] = path.to_string_lossy().into();
        }
    }
    literal(block)
}

/// In the JSON syntax, every string is a template.
fn literal(value: Value) -> Value {
    let escape = |text: &str| text.replace("${", "$${").replace("%{", "%%{");
    match value {
        Value::String(text) => escape(&text).into(),
        Value::Array(items) => items.into_iter().map(literal).collect(),
        Value::Object(members) => members
            .into_iter()
            .map(|(key, member)| (escape(&key), literal(member)))
            .collect(),
        other => other,
    }
}
