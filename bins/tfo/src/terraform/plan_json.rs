//! A saved plan, as `show -json` gives it. It holds every secret in clear text.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::Deserialize;
use serde_json::Value;

use super::changes::{Action, Change, Changes, root_block};

const REMOTE_STATE: &str = "terraform_remote_state";

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Plan {
    variables: BTreeMap<String, Variable>,
    resource_changes: Vec<Resource>,
    resource_drift: Vec<Resource>,
    output_changes: BTreeMap<String, Difference>,
    prior_state: State,
    planned_values: PlannedValues,
    checks: Vec<Value>,
    configuration: Value,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct PlannedValues {
    outputs: Value,
}

/// What an output will be once a plan is applied.
pub(crate) enum PlannedOutput {
    Removed,
    Unknown,
    Value {
        value: Value,
        /// A mirror of `value`, with `true` in place of each part that is known only after apply.
        unknown: Value,
        /// Terraform's JSON form of the type, or null if the plan doesn't give it.
        value_type: Value,
    },
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Variable {
    value: Value,
}

#[derive(Deserialize)]
struct Resource {
    address: String,
    previous_address: Option<String>,
    deposed: Option<String>,
    change: Difference,
}

/// The change to one resource or output. Each `_unknown` and `_sensitive` field has the shape of
/// its value, with `true` for the parts that are unknown or sensitive.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Difference {
    actions: Vec<String>,
    before: Value,
    after: Value,
    after_unknown: Value,
    before_sensitive: Value,
    after_sensitive: Value,
    importing: Value,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct State {
    values: StateValues,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct StateValues {
    root_module: StateModule,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct StateModule {
    resources: Vec<StateResource>,
    child_modules: Vec<StateModule>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct StateResource {
    r#type: String,
    name: String,
    values: Value,
    sensitive_values: Value,
}

impl Plan {
    pub(crate) fn variables(&self) -> impl Iterator<Item = (&String, &Value)> {
        self.variables
            .iter()
            .map(|(name, variable)| (name, &variable.value))
    }

    fn prior_resources(&self) -> Vec<&StateResource> {
        let (mut found, mut pending) = (Vec::new(), vec![&self.prior_state.values.root_module]);
        while let Some(module) = pending.pop() {
            found.extend(&module.resources);
            pending.extend(&module.child_modules);
        }
        found
    }

    /// The name of each `terraform_remote_state`, and its attributes as the plan read them.
    pub(crate) fn remote_states(&self) -> Vec<(&str, &Value)> {
        let states = self
            .prior_resources()
            .into_iter()
            .filter(|resource| resource.r#type == REMOTE_STATE);
        states
            .map(|resource| (resource.name.as_str(), &resource.values))
            .collect()
    }

    fn changed_outputs(&self) -> impl Iterator<Item = (&String, &Difference)> {
        self.output_changes
            .iter()
            .filter(|(_, output)| output.action().is_some())
    }

    pub(crate) fn changes(&self) -> Changes {
        let changes = |resource: &'_ Resource| {
            resource
                .actions()
                .into_iter()
                .map(|action| Change {
                    address: resource.address.clone(),
                    action,
                })
                .collect::<Vec<_>>()
        };
        Changes {
            resources: self.resource_changes.iter().flat_map(changes).collect(),
            outputs: self
                .changed_outputs()
                .map(|(name, _)| name.clone())
                .collect(),
        }
    }

    /// The blocks whose resources the plan deletes, replaces or forgets, and the outputs that it
    /// deletes. It gives blocks and not full addresses, since a `for_each` key in an address could
    /// be a secret.
    pub(crate) fn losses(&self) -> Vec<String> {
        let is_loss = |change: &Difference| {
            matches!(
                change.action(),
                Some(Action::Delete | Action::Replace | Action::Forget)
            )
        };
        let resources = self
            .resource_changes
            .iter()
            .filter(|each| is_loss(&each.change));
        let outputs = self.output_changes.iter().filter(|(_, each)| is_loss(each));
        resources
            .map(|resource| root_block(&resource.address))
            .chain(outputs.map(|(name, _)| format!("the output {name}")))
            .collect()
    }

    /// The root module's `resource` and `module` blocks that had anything in the state.
    pub(crate) fn blocks_in_state(&self) -> BTreeSet<String> {
        let existing = self
            .resource_changes
            .iter()
            .filter(|each| !each.change.before.is_null());
        existing
            .map(|resource| root_block(&resource.address))
            .collect()
    }

    /// Every provisioner, as far as the plan describes it: its constants and its references.
    pub(crate) fn provisioners(&self) -> Vec<&Value> {
        let (mut found, mut pending) = (Vec::new(), vec![&self.configuration["root_module"]]);
        while let Some(module) = pending.pop() {
            let resources = module["resources"].as_array().into_iter().flatten();
            found.extend(resources.filter_map(|resource| resource.get("provisioners")));
            let calls = module["module_calls"].as_object().into_iter().flatten();
            pending.extend(calls.map(|(_, call)| &call["module"]));
        }
        found
    }

    /// The value that the output `name` will have. A sensitive output is reported as unknown, so
    /// that its value can't appear in an error message.
    pub(crate) fn planned_output(&self, name: &str) -> PlannedOutput {
        let Some(change) = self.output_changes.get(name) else {
            return PlannedOutput::Unknown;
        };
        if change.after_unknown == true || change.after_sensitive == true {
            PlannedOutput::Unknown
        } else if change.after.is_null() {
            // Terraform doesn't store a null output in the state.
            PlannedOutput::Removed
        } else {
            PlannedOutput::Value {
                value: change.after.clone(),
                unknown: change.after_unknown.clone(),
                value_type: self.planned_values.outputs[name]["type"].clone(),
            }
        }
    }

    /// A sentence for each `check` block that fails.
    pub(crate) fn failed_checks(&self) -> Vec<String> {
        let each = |list: &'_ Value| list.as_array().cloned().unwrap_or_default();
        let blocks = self
            .checks
            .iter()
            .filter(|check| check["address"]["kind"] == "check");
        let instances = blocks.flat_map(|check| each(&check["instances"]));
        let sentence = |instance: Value| {
            let problems = each(&instance["problems"]);
            let messages = problems
                .iter()
                .filter_map(|problem| problem["message"].as_str());
            let name = instance["address"]["to_display"]
                .as_str()
                .unwrap_or("a check");
            format!("{name} failed: {}", messages.collect::<Vec<_>>().join(" "))
        };
        instances
            .filter(|instance| instance["status"] == "fail")
            .map(sentence)
            .collect()
    }

    pub(crate) fn has_default_value(&self, variable: &str) -> bool {
        let default = self.configuration["root_module"]["variables"][variable].get("default");
        default.is_some() && default == self.variables.get(variable).map(|given| &given.value)
    }

    /// Whether each of its changes is one that `reviewed` has, with the same values.
    pub(crate) fn is_within(&self, reviewed: &Self) -> bool {
        let seen: HashMap<_, _> = reviewed
            .resource_changes
            .iter()
            .map(|resource| (resource.key(), &resource.change))
            .collect();
        let changed: Vec<_> = self
            .resource_changes
            .iter()
            .filter(|resource| !resource.actions().is_empty())
            .collect();
        changed.iter().all(|resource| {
            seen.get(&resource.key())
                .is_some_and(|seen| resource.change.is_within(seen))
        }) && self.changed_outputs().all(|(name, output)| {
            reviewed
                .output_changes
                .get(name)
                .is_some_and(|seen| output.is_within(seen))
        })
    }

    /// Each scalar value that the plan changes, as a pair of the old value and the new one.
    pub(crate) fn replacements(&self) -> Vec<(&Value, &Value)> {
        let changes = self
            .resource_changes
            .iter()
            .map(|resource| &resource.change)
            .chain(self.output_changes.values());
        let (mut found, mut pending) = (
            Vec::new(),
            changes
                .map(|change| (&change.before, &change.after))
                .collect::<Vec<_>>(),
        );
        while let Some((old, new)) = pending.pop() {
            match old {
                Value::Array(items) => pending.extend(
                    items
                        .iter()
                        .enumerate()
                        .map(|(index, item)| (item, &new[index])),
                ),
                Value::Object(members) => {
                    pending.extend(members.iter().map(|(key, member)| (member, &new[key])))
                }
                _ => found.extend((old != new).then_some((old, new))),
            }
        }
        found
    }

    /// Every value that is marked as sensitive anywhere in it.
    pub(crate) fn sensitive_values(&self) -> Vec<&Value> {
        let declared = &self.configuration["root_module"]["variables"];
        let variables = self
            .variables()
            .map(|(name, value)| (value, &declared[name]["sensitive"]));
        let resources = self
            .resource_changes
            .iter()
            .chain(&self.resource_drift)
            .map(|resource| &resource.change);
        let differences = resources.chain(self.output_changes.values());
        let sides = differences.flat_map(|change| {
            [
                (&change.before, &change.before_sensitive),
                (&change.after, &change.after_sensitive),
            ]
        });
        let prior = self
            .prior_resources()
            .into_iter()
            .map(|resource| (&resource.values, &resource.sensitive_values));
        let (mut found, mut pending) = (
            Vec::new(),
            variables.chain(sides).chain(prior).collect::<Vec<_>>(),
        );
        while let Some((value, marks)) = pending.pop() {
            match marks {
                Value::Bool(true) => found.push(value),
                Value::Array(marks) => pending.extend(
                    marks
                        .iter()
                        .enumerate()
                        .map(|(index, mark)| (&value[index], mark)),
                ),
                Value::Object(marks) => {
                    pending.extend(marks.iter().map(|(key, mark)| (&value[key], mark)))
                }
                _ => {}
            }
        }
        found
    }
}

impl Resource {
    fn key(&self) -> (&str, Option<&str>, Option<&str>) {
        (
            &self.address,
            self.deposed.as_deref(),
            self.previous_address.as_deref(),
        )
    }

    fn actions(&self) -> Vec<Action> {
        let imported = (!self.change.importing.is_null()).then_some(Action::Import);
        let moved = self.previous_address.as_ref().map(|_| Action::Move);
        [self.change.action(), imported, moved]
            .into_iter()
            .flatten()
            .collect()
    }
}

impl Difference {
    /// An action that `tfo` doesn't know counts as a replacement, the most drastic one.
    fn action(&self) -> Option<Action> {
        match self.actions.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            [] | ["no-op" | "read"] => None,
            ["create"] => Some(Action::Create),
            ["update"] => Some(Action::Update),
            ["delete"] => Some(Action::Delete),
            ["forget"] => Some(Action::Forget),
            _ => Some(Action::Replace),
        }
    }

    fn is_within(&self, seen: &Self) -> bool {
        (&self.actions, &self.before, &self.importing)
            == (&seen.actions, &seen.before, &seen.importing)
            && agrees(
                [&self.after, &self.after_unknown],
                [&seen.after, &seen.after_unknown],
            )
    }
}

/// Whether the `new` value equals the `seen` one in every part of `seen` that was known. Each value
/// comes with its `after_unknown`.
fn agrees([new, new_unknown]: [&Value; 2], [seen, seen_unknown]: [&Value; 2]) -> bool {
    fn keys(value: &Value) -> impl Iterator<Item = &String> {
        value
            .as_object()
            .into_iter()
            .flat_map(|members| members.keys())
    }
    match (new, seen) {
        _ if *seen_unknown == true => true,
        _ if *new_unknown == true => false,
        (Value::Array(items), Value::Array(others)) => {
            items.len() == others.len()
                && (0..items.len())
                    .all(|at| agrees([&new[at], &new_unknown[at]], [&seen[at], &seen_unknown[at]]))
        }
        (Value::Object(_), Value::Object(_)) => {
            let has = |value: &Value, unknown: &Value, key: &str| {
                value.get(key).is_some() || unknown[key] == true
            };
            let names: BTreeSet<_> = [new, new_unknown, seen, seen_unknown]
                .into_iter()
                .flat_map(keys)
                .collect();
            names.into_iter().all(|key| {
                has(new, new_unknown, key) == has(seen, seen_unknown, key)
                    && agrees(
                        [&new[key], &new_unknown[key]],
                        [&seen[key], &seen_unknown[key]],
                    )
            })
        }
        _ => new == seen,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_new_value_may_fill_in_only_what_was_unknown() {
        let (seen, unknown) = (
            json!({"a": 1, "list": [null, 2]}),
            json!({"id": true, "list": [true, false]}),
        );
        let passes = |new, new_unknown| agrees([&new, &new_unknown], [&seen, &unknown]);
        assert!(passes(seen.clone(), unknown.clone()));
        assert!(passes(
            json!({"a": 1, "id": "x", "list": [1, 2]}),
            json!({})
        ));
        assert!(!passes(
            json!({"a": 2, "id": "x", "list": [1, 2]}),
            json!({})
        ));
        assert!(!passes(
            json!({"id": "x", "list": [1, 2]}),
            json!({"a": true})
        ));
        assert!(!passes(
            json!({"a": 1, "id": "x", "list": [1, 2, 3]}),
            json!({})
        ));
        assert!(!passes(
            json!({"a": 1, "id": "x", "list": [1, 2], "more": null}),
            json!({})
        ));
    }
}
