//! Where a state is kept, as far as that is known.

use std::fmt::{self, Display};
use std::path::Path;

use crate::disk;
use crate::hcl::{HOLE, Value, could_be_equal};

/// The store and the object may have holes.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct StateLocation {
    /// The backend's type.
    kind: String,
    /// A bucket, a container or an organization.
    store: String,
    /// The state's name in the store, which takes in the workspace.
    object: String,
    is_vague: bool,
}

/// Words that people leave where a bucket's name is to go.
const PLACEHOLDERS: [&str; 12] = [
    "changeme",
    "change-me",
    "replaceme",
    "replace-me",
    "replace-with",
    "updateme",
    "update-me",
    "placeholder",
    "your-",
    "todo",
    "tbd",
    "xxx",
];

impl StateLocation {
    pub(super) fn anywhere() -> Self {
        Self {
            kind: HOLE.into(),
            store: HOLE.into(),
            object: HOLE.into(),
            is_vague: true,
        }
    }

    /// `folder` is the root module's, which a relative path starts from.
    pub(super) fn new(kind: &str, settings: &Value, workspace: &str, folder: &Path) -> Self {
        let hole = HOLE.to_string();
        let or = |value: Value, default: &str| match value
            .to_pattern()
            .filter(|text| text.len() <= 1024)
        {
            _ if value == Value::Null => default.to_owned(),
            text => text.map_or(hole.clone(), |text| text.to_string()),
        };
        let text = |key, default: &str| or(settings.get(key), default);
        let workspace = &or(Value::text(workspace), "");
        // The object in the default workspace, or in another.
        let by_workspace = |default: String, other: String| match workspace.as_str() {
            "default" => default,
            _ if could_be_equal(workspace, "default") => Value::text(&default)
                .or(&Value::text(&other))
                .to_pattern()
                .map_or(hole.clone(), |text| text.to_string()),
            _ => other,
        };
        let (kind, store, key, object) = match kind {
            "gcs" => {
                let prefix = text("prefix", "");
                let object =
                    disk::clean(format!("{prefix}/{workspace}.tfstate").trim_start_matches('/'));
                (kind, text("bucket", &hole), prefix, object)
            }
            "s3" => {
                let key = text("key", &hole);
                let other = disk::clean(
                    format!("{}/{workspace}/{key}", text("workspace_key_prefix", "env:"))
                        .trim_start_matches('/'),
                );
                (
                    kind,
                    text("bucket", &hole),
                    key.clone(),
                    by_workspace(key, other),
                )
            }
            "azurerm" => {
                let (key, store) = (
                    text("key", &hole),
                    [
                        text("storage_account_name", &hole),
                        text("container_name", &hole),
                    ],
                );
                (
                    kind,
                    store.join("/"),
                    key.clone(),
                    by_workspace(key.clone(), format!("{key}env:{workspace}")),
                )
            }
            "local" => {
                let path = text("path", "terraform.tfstate");
                let other = format!(
                    "{}/{workspace}/terraform.tfstate",
                    text("workspace_dir", "terraform.tfstate.d")
                );
                (
                    kind,
                    String::new(),
                    path.clone(),
                    by_workspace(absolute(&path, folder), absolute(&other, folder)),
                )
            }
            "remote" | "cloud" => {
                let workspaces = settings.get("workspaces");
                let name = or(
                    workspaces.get("name"),
                    &(or(workspaces.get("prefix"), "") + workspace),
                );
                ("remote", text("organization", &hole), name.clone(), name)
            }
            // It may be the state of any module with such a backend.
            other => (other, hole.clone(), String::new(), hole.clone()),
        };
        let is_vague = key.contains(HOLE) && key.chars().all(|c| c == HOLE || c == '/');
        Self {
            kind: kind.chars().take(64).collect(),
            store,
            object,
            is_vague,
        }
    }

    /// From a `terraform_remote_state` as a state or a plan in JSON has it.
    pub(crate) fn noted(attributes: &serde_json::Value, folder: &Path) -> Option<Self> {
        // A state wraps the settings with their type.
        let config = &attributes["config"];
        let config = config
            .get("value")
            .filter(|_| config.get("type").is_some())
            .unwrap_or(config);
        let workspace = attributes["workspace"].as_str().unwrap_or("default");
        Some(Self::new(
            attributes["backend"].as_str()?,
            &Value::from_json(config),
            workspace,
            folder,
        ))
    }

    /// Whether nothing is known of the state's name.
    pub(crate) fn is_vague(&self) -> bool {
        self.is_vague
    }

    /// Whether a service runs the plans, and may have no plan file to give.
    pub(crate) fn is_remote(&self) -> bool {
        self.kind == "remote"
    }

    pub(crate) fn is_known(&self) -> bool {
        !self.store.contains(HOLE) && self.name().is_some()
    }

    /// The backend's type and the object, if that is known.
    pub(crate) fn name(&self) -> Option<(&str, &str)> {
        (!self.object.contains(HOLE)).then_some((&self.kind, &self.object))
    }

    /// Whether the store's name is one that no bucket or container can have, or a word to replace.
    pub(crate) fn has_placeholder(&self) -> bool {
        let store = self.store.replace('_', "-");
        let is_allowed = |c: char| matches!(c, 'a'..='z' | '0'..='9' | '-' | '.' | '/' | HOLE);
        let is_word = |word: &&str| store == *word || word.len() > 4 && store.starts_with(word);
        !matches!(self.kind.as_str(), "local" | "remote")
            && (store.is_empty()
                || !store.chars().all(is_allowed)
                || PLACEHOLDERS.iter().any(is_word))
    }

    pub(crate) fn could_be(&self, other: &Self) -> bool {
        could_be_equal(&self.kind, &other.kind)
            && could_be_equal(&self.object, &other.object)
            && (could_be_equal(&self.store, &other.store)
                || self.has_placeholder()
                || other.has_placeholder())
    }
}

impl Display for StateLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind.as_str() {
            "local" => f.write_str(&self.object),
            "gcs" => write!(f, "gs://{}/{}", self.store, self.object),
            kind => write!(f, "{kind}://{}/{}", self.store, self.object),
        }
    }
}

fn absolute(path: &str, folder: &Path) -> String {
    match path.split_once(HOLE) {
        None => disk::real(&folder.join(path))
            .to_string_lossy()
            .into_owned(),
        Some((_, rest)) if rest.contains("..") => HOLE.into(),
        Some(("", _)) => path.to_owned(),
        Some(_) => disk::tidy(&folder.join(path))
            .to_string_lossy()
            .into_owned(),
    }
}
