//! Reads other modules' states, through a scratch module that does nothing else. So it works for
//! any backend, and refreshes none of the real module's resources.

use std::collections::BTreeMap;
use std::path::Path;

use hallpass_core::Result;
use hallpass_core::internal::{files, parse};
use serde_json::{Map, Value, json};
use tempfile::TempDir;

use super::launcher::{Launcher, Pass};
use crate::code::Outputs;
use crate::terraform::{self, Plan, ReadOnly, RemoteRead, StateFile};
use crate::vars;

/// Names an output that has changed since `plan` read it. Only the `used` outputs of each block
/// count, or all of them if that isn't known.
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
    let module = ScratchModule::new(
        launcher,
        &json!({"data": {"terraform_remote_state": blocks}}),
    )?;
    let options = ["-no-color", "-input=false", "-lock=false", "-out=plan"];
    module.ask(&ReadOnly::plan(), &options, "default")?;
    parse::json(
        &module.ask(&ReadOnly::show(), &["-json", "plan"], "default")?,
        "the output of `show -json`",
    )
}

/// Fetches the whole state that `read` refers to. Unlike the outputs that `terraform_remote_state`
/// returns, it says which values are sensitive. Relative paths start at `folder`. Returns `None` if
/// the state can't be fetched.
pub(super) fn fetch(
    launcher: &Launcher<'_>,
    read: &RemoteRead,
    folder: &Path,
) -> Option<StateFile> {
    if read.backend == "local" {
        return StateFile::read(Path::new(&read.location(folder).to_string()));
    }
    let code = json!({"terraform": {"backend": {&read.backend: read.config}}});
    let module = ScratchModule::new(launcher, &code).ok()?;
    let ask = |verb| module.ask(&verb, &[], &read.workspace).ok();
    ask(ReadOnly::init_of_empty_folder())?;
    StateFile::parse(ask(ReadOnly::state_pull())?.as_bytes())
}

/// A temporary root module that runs with a real module's credentials.
struct ScratchModule<'a> {
    launcher: &'a Launcher<'a>,
    folder: TempDir,
}

impl<'a> ScratchModule<'a> {
    fn new(launcher: &'a Launcher<'a>, code: &Value) -> Result<Self> {
        // Create it inside the real module's folder, so that a version manager such as tfenv picks
        // the same Terraform.
        let parent = launcher.module.folder.join(".terraform");
        std::fs::create_dir_all(&parent).map_err(|error| files::unwritable(&parent, &error))?;
        let folder = terraform::private_folder(&parent)?;
        terraform::write_scratch(
            &folder.path().join("main.tf.json"),
            code.to_string().as_bytes(),
        )?;
        Ok(Self { launcher, folder })
    }

    fn ask(&self, verb: &ReadOnly, args: &[&str], workspace: &str) -> Result<String> {
        let mut command = self.launcher.own_command(verb, Pass::Ephemeral)?;
        command
            .current_dir(self.folder.path())
            .env_remove(vars::DATA_DIR)
            .env(vars::WORKSPACE, workspace)
            .args(args);
        self.launcher.session.terraform.capture(&mut command)
    }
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

/// Escapes `value` for Terraform's JSON syntax, in which every string is a template.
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
