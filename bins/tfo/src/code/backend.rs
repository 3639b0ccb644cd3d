//! A root module's own state: from its code, from `-backend-config`, and from what `init` recorded.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::instance::Instance;
use super::other_workspaces::OtherWorkspaces;
use super::{StateLocation, ValueSource, source};
use crate::hcl::{Body, Budget, Value};

type Settings = BTreeMap<String, Value>;

pub(crate) struct Backend {
    /// A hash of the block and of the lasting `-backend-config`. `None` when there is no block.
    pub(crate) fingerprint: Option<String>,
    pub(crate) is_local: bool,
    /// Where the state is if `init` is told no more.
    pub(crate) location: StateLocation,
    /// Where it could be, once `init` is told what the code leaves out.
    pub(crate) reach: StateLocation,
    /// The same for two modules that share a state. `None` until `init` has shown it.
    pub(crate) state: Option<String>,
    pub(crate) other_workspaces: OtherWorkspaces,
}

impl Backend {
    pub(super) fn read(root: &Instance<'_>) -> Self {
        let inputs = root.evaluation.inputs;
        let Some((kind, block)) = &root.folder().backend else {
            return Self::local(inputs.workspace, inputs.folder);
        };
        let budget = Budget::default();
        let values = |given: &ValueSource| {
            given
                .values(inputs.folder, |_| false, &budget)
                .unwrap_or_default()
        };
        let mut settings = evaluate(block, root);
        let lasting: Settings = inputs
            .backend_config
            .iter()
            .copied()
            .flat_map(values)
            .collect();
        settings.extend(lasting.clone());
        let fingerprint = digest(&format!("{kind} {:?}", whole(&settings)));

        // Unless the code has changed since, Terraform goes by the record or refuses to run.
        let record = Record::read(inputs.data_dir)
            .filter(|record| record.kind == *kind && record.names_a_store());
        let is_current = inputs
            .initialised_for
            .as_ref()
            .is_none_or(|then| *then == fingerprint);
        let is_settled = record.is_some() && is_current && inputs.typed_backend_config.is_empty();
        for (key, value) in record.iter().flat_map(Record::settings) {
            let is_overridden = inputs.initialised_for.is_none() && lasting.contains_key(&key);
            if is_current && !is_overridden || !settings.contains_key(&key) {
                settings.insert(key, value);
            }
        }
        settings.extend(inputs.typed_backend_config.iter().flat_map(values));

        let at = |settings: &Settings| {
            StateLocation::new(kind, &whole(settings), inputs.workspace, inputs.folder)
        };
        let location = at(&settings);
        if !is_settled && kind == "gcs" {
            settings
                .entry("prefix".to_owned())
                .or_insert(Value::Unknown);
        }
        let recorded = || {
            record
                .filter(|_| is_settled)
                .map(|record| record.state(inputs.workspace, inputs.folder))
        };
        Self {
            fingerprint: Some(fingerprint),
            is_local: kind == "local",
            state: location
                .is_known()
                .then(|| location.to_string())
                .or_else(recorded),
            reach: at(&settings),
            other_workspaces: OtherWorkspaces::new(kind, &whole(&settings), &location),
            location,
        }
    }

    fn local(workspace: &str, folder: &Path) -> Self {
        let location = StateLocation::new("local", &Value::Null, workspace, folder);
        Self {
            fingerprint: None,
            is_local: true,
            state: Some(location.to_string()),
            reach: location.clone(),
            other_workspaces: OtherWorkspaces::Unrelated,
            location,
        }
    }

    pub(crate) fn is_declared(&self) -> bool {
        self.fingerprint.is_some()
    }
}

/// Where a folder that is no longer on disk kept its state in the default workspace.
impl super::Folder {
    pub(crate) fn declared_place(&self) -> Option<StateLocation> {
        let (kind, block) = self.backend.as_ref()?;
        let budget = Budget::default();
        let settings = block
            .attributes
            .iter()
            .map(|(key, expr)| (key.as_str(), crate::hcl::constant(expr, &budget)));
        Some(StateLocation::new(
            kind,
            &Value::map(settings),
            "default",
            &self.path,
        ))
    }
}

/// OpenTofu allows variables and locals here.
fn evaluate(block: &Body, root: &Instance<'_>) -> Settings {
    let attributes = block
        .attributes
        .iter()
        .map(|(key, expr)| (key.clone(), root.evaluate(expr)));
    let blocks = block
        .blocks
        .iter()
        .map(|inner| (inner.kind.clone(), whole(&evaluate(&inner.body, root))));
    attributes.chain(blocks).collect()
}

fn whole(settings: &Settings) -> Value {
    Value::map(
        settings
            .iter()
            .map(|(key, value)| (key.as_str(), value.clone())),
    )
}

fn digest(text: &str) -> String {
    hex::encode(&Sha256::digest(text)[..16])
}

/// The backend that `init` recorded in a data folder. It may hold credentials.
#[derive(Deserialize)]
pub(crate) struct Record {
    #[serde(rename = "type")]
    kind: String,
    config: serde_json::Map<String, serde_json::Value>,
}

impl Record {
    pub(crate) fn path(data_dir: &Path) -> PathBuf {
        data_dir.join("terraform.tfstate")
    }

    pub(crate) fn read(data_dir: &Path) -> Option<Self> {
        #[derive(Deserialize)]
        struct File {
            backend: Record,
        }
        let path = Self::path(data_dir);
        serde_json::from_str::<File>(&source::read(&path, &path).ok()?)
            .ok()
            .map(|file| file.backend)
    }

    /// False for what a failed `init` with no bucket leaves, which can never have held a state.
    pub(crate) fn names_a_store(&self) -> bool {
        self.kind != "gcs"
            || self
                .config
                .get("bucket")
                .and_then(|bucket| bucket.as_str())
                .is_some_and(|bucket| !bucket.is_empty())
    }

    fn settings(&self) -> Settings {
        let set = self.config.iter().filter(|(_, value)| !value.is_null());
        set.map(|(key, value)| (key.clone(), Value::from_json(value)))
            .collect()
    }

    /// As [`Backend::state`]. Where we can't name the location, equal settings mean one state.
    pub(crate) fn state(&self, workspace: &str, folder: &Path) -> String {
        let settings = whole(&self.settings());
        match StateLocation::new(&self.kind, &settings, workspace, folder) {
            location if location.is_known() => location.to_string(),
            _ => format!(
                "{} settings {}",
                self.kind,
                digest(&format!("{workspace} {settings:?}"))
            ),
        }
    }
}
