//! A Terraform state, as a local file or `state pull` has it. It holds every secret in clear text.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde::Deserialize;
use serde_json::Value;

use super::remote_read::without_type;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct StateFile {
    /// A random id that a state gets when it is first written, and keeps when it is copied.
    lineage: String,
    outputs: BTreeMap<String, Output>,
    resources: Vec<Resource>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Output {
    value: Value,
    sensitive: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Resource {
    mode: String,
    r#type: String,
    instances: Vec<Instance>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Instance {
    attributes: Value,
    /// The path to each sensitive value in `attributes`, as a list of steps.
    sensitive_attributes: Vec<Vec<Value>>,
}

impl StateFile {
    pub(crate) fn parse(json: &[u8]) -> Option<Self> {
        serde_json::from_slice(json).ok()
    }

    pub(crate) fn read(path: &Path) -> Option<Self> {
        Self::parse(&path.is_file().then(|| std::fs::read(path))?.ok()?)
    }

    fn instances(&self) -> impl Iterator<Item = (&Resource, &Instance)> {
        self.resources.iter().flat_map(|resource| {
            let instances = resource.instances.iter();
            instances.map(move |instance| (resource, instance))
        })
    }

    /// The attributes of each `terraform_remote_state`.
    pub(crate) fn remote_states(&self) -> impl Iterator<Item = &Value> {
        self.instances()
            .filter(|(resource, _)| resource.r#type == "terraform_remote_state")
            .map(|(_, instance)| &instance.attributes)
    }

    /// An output's value, unless it is sensitive.
    pub(crate) fn public_output(&self, name: &str) -> Option<&Value> {
        let output = self.outputs.get(name)?;
        (!output.sensitive).then_some(&output.value)
    }

    /// The values of the outputs and the attributes that are marked as sensitive.
    pub(crate) fn sensitive_values(&self) -> Vec<&Value> {
        let outputs = self.outputs.values().filter(|output| output.sensitive);
        let attributes = self.instances().flat_map(|(_, instance)| {
            let paths = instance.sensitive_attributes.iter();
            paths.map(|path| {
                path.iter().fold(&instance.attributes, |value, step| {
                    without_type(match without_type(&step["value"]) {
                        Value::String(key) => &value[key],
                        index => index.as_u64().map_or(value, |at| &value[at as usize]),
                    })
                })
            })
        });
        outputs
            .map(|output| &output.value)
            .chain(attributes)
            .collect()
    }

    /// An identifier for each managed resource. It includes the state's lineage, so it is equal in
    /// a copy of this state and in no other state.
    pub(crate) fn resource_identities(&self) -> BTreeSet<String> {
        let managed = self.instances().filter(|(each, _)| each.mode == "managed");
        let identity = |(resource, instance): (&Resource, &Instance)| {
            let attributes = &instance.attributes;
            let id = attributes.get("id").unwrap_or(attributes);
            format!("{} {} {id}", self.lineage, resource.r#type)
        };
        managed.map(identity).collect()
    }
}
