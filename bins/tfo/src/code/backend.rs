//! Works out which Terraform state a root module uses.
//!
//! The module's backend block and its `tfo` config take priority. The settings that
//! `terraform init` recorded in the data folder only fill in what those leave out. Terraform itself
//! uses only the recorded settings, so the two can disagree: see [`Conflict`].

use std::collections::BTreeMap;
use std::path::Path;

use hallpass_core::Error;
use serde_json::{Map, Value as Json};
use sha2::{Digest, Sha256};

use super::folder::Folder;
use super::instance::Instance;
use super::location::{StateLocation, is_placeholder};
use super::other_workspaces::OtherWorkspaces;
use super::record::Record;
use super::value_source::ValueSource;
use crate::hcl::{Body, Budget, Value};

type Settings = BTreeMap<String, Value>;

/// The settings that name the server or the store, in the types of backend that `tfo` doesn't know.
/// Without one, the environment names it, and may name another for each module.
const ADDRESS_KEYS: [&str; 4] = ["address", "bucket", "conn_str", "host"];

pub(crate) struct Backend {
    /// A hash of the backend block and of the `-backend-config` values that every `init` gets.
    /// `None` when there is no backend block.
    pub(crate) fingerprint: Option<String>,
    pub(crate) is_local: bool,
    /// Where the state is if `init` is given no more settings.
    pub(crate) location: StateLocation,
    /// Where the state could be, if `init` is later given the settings that the code leaves out.
    /// Those parts are unknown here.
    pub(crate) reach: StateLocation,
    /// An identifier for the state, which is equal for two modules that share one. `None` if the
    /// state can't be identified until `init` has run.
    pub(crate) state: Option<String>,
    /// The state that its code, its config and its last `init` name, whatever this run was given.
    pub(crate) own_state: Option<String>,
    /// Whether this run's environment or arguments chose the name of `state`. Every module gets
    /// those, but they may be meant for only the selected ones.
    pub(crate) is_named_by_run: bool,
    pub(crate) other_workspaces: OtherWorkspaces,
    /// The settings that the code and the config give, without placeholders and unknown values.
    configured: Record,
    /// The settings that `location` comes from.
    pub(crate) resolved: Record,
}

/// A setting that `init` recorded points to a different state than the code and the config do.
pub(crate) struct Conflict {
    key: String,
    recorded_state: String,
    resolved_state: String,
    /// The settings that only `init` was given, which `-reconfigure` would drop.
    init_only: Vec<String>,
}

impl Conflict {
    /// The error to show for this conflict. `address` is the `tfo` arguments that select `module`.
    pub(crate) fn error(&self, module: &str, address: &str) -> Error {
        let Self {
            key,
            recorded_state,
            resolved_state,
            init_only,
        } = self;
        let again: String = init_only
            .iter()
            .map(|key| format!(" -backend-config={key}=VALUE"))
            .collect();
        Error::invalid(
            format!(
                "`init` recorded another `{key}` for {module} than its code or config sets, so Terraform would use {recorded_state} and not {resolved_state}"
            ),
            format!(
                "to use the configured state as it is, run `tfo init {address} -- -reconfigure{again}`; to keep the recorded one, configure that `{key}`"
            ),
        )
    }
}

/// The error for modules that resolve to one state.
pub(crate) fn shared_state(modules: &[&str], state: &str) -> Error {
    let cause = format!(
        "{} have one state, {state}, so each would destroy the other's resources",
        modules.join(" and ")
    );
    Error::invalid(
        cause,
        "give each its own prefix or workspace, or leave one out",
    )
}

impl Backend {
    pub(super) fn read(root: &Instance<'_>) -> Self {
        let inputs = root.evaluation.inputs;
        let Some((kind, block)) = &root.folder().backend else {
            return Self::local(inputs.workspace, inputs.folder);
        };
        let budget = Budget::default();
        let values = |source: &ValueSource| {
            source
                .values(inputs.folder, |_| false, &budget)
                .unwrap_or_default()
        };
        let at = |settings: &Settings| {
            StateLocation::new(kind, &whole(settings), inputs.workspace, inputs.folder)
        };
        let mut settings = evaluate(block, root);
        let mut own = settings.clone();
        own.extend(inputs.own_backend_config.iter().flat_map(values));
        settings.extend(inputs.backend_config.iter().copied().flat_map(values));
        // This hash is stored in the stamp file that `tfo` writes after each `init`, so the way in
        // which it is computed must not change.
        let text = format!("{kind} {:?}", whole(&settings));
        let fingerprint = hex::encode(&Sha256::digest(text)[..16]);

        let mut configured = settings.clone();
        let has_placeholder_bucket = at(&settings).has_placeholder();
        configured.retain(|key, value| {
            value.is_known()
                && *value != Value::Null
                && !value.to_pattern().is_some_and(|text| is_placeholder(&text))
                && !(key == "bucket" && has_placeholder_bucket)
        });
        let record = Record::read(inputs.data_dir)
            .filter(|record| record.kind == *kind && record.names_a_store());
        let recorded = record.iter().flat_map(|record| &record.config);
        for (key, value) in recorded.filter(|(_, value)| !value.is_null()) {
            let is_open = !configured.contains_key(key);
            if is_open || !own.contains_key(key) {
                own.insert(key.clone(), Value::from_json(value));
            }
            if is_open {
                settings.insert(key.clone(), Value::from_json(value));
            }
        }
        settings.extend(inputs.typed_backend_config.iter().flat_map(values));

        let (location, resolved) = (at(&settings), to_record(kind, &settings));
        let state = resolved.state(inputs.workspace, inputs.folder);
        let own_location = at(&own);
        let has_address = ADDRESS_KEYS.iter().any(|key| own.contains_key(*key));
        let own_state = (own_location.is_known() || own_location.name().is_none() && has_address)
            .then(|| to_record(kind, &own).state(inputs.workspace, inputs.folder));
        let is_named_by_run = match own_location.name() {
            Some(name) => Some(name) != location.name(),
            None => own_state.as_ref() != Some(&state),
        };
        let is_complete = record.is_some() && inputs.typed_backend_config.is_empty();
        if !is_complete && kind == "gcs" {
            settings
                .entry("prefix".to_owned())
                .or_insert(Value::Unknown);
        }
        Self {
            fingerprint: Some(fingerprint),
            is_local: kind == "local",
            state: (location.is_known() || is_complete).then_some(state),
            own_state,
            is_named_by_run,
            reach: at(&settings),
            other_workspaces: OtherWorkspaces::new(kind, &whole(&settings), &location),
            location,
            configured: to_record(kind, &configured),
            resolved,
        }
    }

    fn local(workspace: &str, folder: &Path) -> Self {
        let resolved = to_record("local", &Settings::new());
        let location = resolved.location(workspace, folder);
        Self {
            fingerprint: None,
            is_local: true,
            state: Some(location.to_string()),
            own_state: Some(location.to_string()),
            is_named_by_run: false,
            reach: location.clone(),
            other_workspaces: OtherWorkspaces::Unrelated,
            location,
            configured: resolved.clone(),
            resolved,
        }
    }

    pub(crate) fn is_declared(&self) -> bool {
        self.fingerprint.is_some()
    }

    /// Where the state would be in another workspace.
    pub(crate) fn location_in(&self, workspace: &str, folder: &Path) -> StateLocation {
        self.resolved.location(workspace, folder)
    }

    /// The module's state, and any conflict, given the backend that is recorded in `data_dir` now.
    /// Unlike [`Self::state`], it accounts for an `init` that ran after the code was read.
    pub(crate) fn resolve(
        &self,
        data_dir: &Path,
        workspace: &str,
        folder: &Path,
    ) -> (Option<String>, Option<Conflict>) {
        // A recorded backend of another type is ignored, since Terraform itself refuses to run with
        // it.
        let Some(record) = Record::read(data_dir).filter(|record| {
            self.is_declared() && record.kind == self.configured.kind && record.names_a_store()
        }) else {
            return (self.state.clone(), None);
        };
        let mut resolved = record.clone();
        resolved.config.extend(self.configured.config.clone());
        let [recorded_state, resolved_state] =
            [&record, &resolved].map(|settings| settings.state(workspace, folder));
        if recorded_state == resolved_state {
            return (Some(resolved_state), None);
        }
        let recorded = record.identifying_settings();
        let mut configured = self.configured.identifying_settings().into_iter();
        let differing = configured.find(|(key, value)| recorded.get(key) != Some(value));
        let init_only = recorded
            .keys()
            .filter(|key| !self.configured.config.contains_key(*key));
        let conflict = Conflict {
            key: differing.map_or("setting".to_owned(), |(key, _)| key),
            recorded_state,
            resolved_state: resolved_state.clone(),
            init_only: init_only.cloned().collect(),
        };
        (Some(resolved_state), Some(conflict))
    }
}

impl Folder {
    /// The location of the default workspace's state, from the constants in the backend block
    /// alone. This works for a folder that is no longer on disk.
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

/// Evaluates the settings of a backend block, in which OpenTofu allows variables and locals.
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

fn to_record(kind: &str, settings: &Settings) -> Record {
    let config = settings
        .iter()
        .map(|(key, value)| (key.clone(), to_json(value)));
    Record {
        kind: kind.to_owned(),
        config: config.collect(),
    }
}

/// Numbers and booleans become text. An unknown value becomes a single `HOLE` character, which
/// marks unknown text.
fn to_json(value: &Value) -> Json {
    let entries = value.entries().unwrap_or_default();
    match value {
        Value::Map(_) => {
            let member = |(key, member): &(Value, Value)| {
                Some((key.to_pattern()?.to_string(), to_json(member)))
            };
            Json::Object(entries.iter().filter_map(member).collect::<Map<_, _>>())
        }
        Value::List(_) | Value::Set(_) => entries.iter().map(|(_, item)| to_json(item)).collect(),
        _ => value.to_pattern().as_deref().into(),
    }
}
