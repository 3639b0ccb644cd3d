//! One `terraform_remote_state` as a plan or a state records it.

use std::path::Path;

use serde_json::{Map, Value};

use crate::code::{Record, StateLocation};

/// Which state was read, and the outputs that it had then, in clear text.
#[derive(Clone)]
pub(crate) struct RemoteRead {
    pub(crate) backend: String,
    pub(crate) config: Value,
    pub(crate) workspace: String,
    pub(crate) outputs: Map<String, Value>,
}

impl RemoteRead {
    pub(crate) fn new(attributes: &Value) -> Self {
        let text = |key: &str, default| attributes[key].as_str().unwrap_or(default).to_owned();
        let outputs = without_type(&attributes["outputs"]).as_object();
        Self {
            backend: text("backend", ""),
            config: without_type(&attributes["config"]).clone(),
            workspace: text("workspace", "default"),
            outputs: outputs.cloned().unwrap_or_default(),
        }
    }

    /// `folder` is that of the module which read it, where a relative path starts.
    pub(crate) fn location(&self, folder: &Path) -> StateLocation {
        let record = Record {
            kind: self.backend.clone(),
            config: self.config.as_object().cloned().unwrap_or_default(),
        };
        record.location(&self.workspace, folder)
    }
}

/// A state wraps the value of an attribute that can have any type, as `{"value": …, "type": …}`.
pub(super) fn without_type(value: &Value) -> &Value {
    let is_type = value["type"].is_string() || value["type"][0].is_string();
    match value.as_object() {
        Some(members) if members.len() == 2 && is_type => members.get("value").unwrap_or(value),
        _ => value,
    }
}
