//! Where a state is kept, as far as that is known.

use std::fmt::{self, Display};
use std::path::Path;

use crate::disk;
use crate::hcl::{HOLE, Value, could_be_equal};

/// The address of one state. Any unknown part of it is a [`HOLE`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct StateLocation {
    /// The backend's type.
    kind: String,
    /// A bucket, a container or an organization.
    store: String,
    /// The state's name in the store, such as an object key. It depends on the workspace.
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

/// Whether a setting's value is only a placeholder, with the real one to be passed to `init`.
pub(super) fn is_placeholder(value: &str) -> bool {
    let value = value.to_ascii_lowercase().replace('_', "-");
    let is_word = |word: &&str| value == *word || word.len() > 4 && value.starts_with(word);
    value.is_empty() || value.starts_with('<') || PLACEHOLDERS.iter().any(is_word)
}

impl StateLocation {
    pub(super) fn anywhere() -> Self {
        Self {
            kind: HOLE.into(),
            store: HOLE.into(),
            object: HOLE.into(),
            is_vague: true,
        }
    }

    /// `kind` and `settings` are a backend's. Relative paths start at `folder`, the root module's.
    pub(super) fn new(kind: &str, settings: &Value, workspace: &str, folder: &Path) -> Self {
        let hole = HOLE.to_string();
        let text = |key, default: &str| text_or(&settings.get(key), default);
        let workspace = &text_or(&Value::text(workspace), "");
        // Most backends name the default workspace's state in one way and all others in another.
        let by_workspace = |default: String, other: String| match workspace.as_str() {
            "default" => default,
            _ if could_be_equal(workspace, "default") => {
                text_or(&Value::text(&default).or(&Value::text(&other)), "")
            }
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
                let other = s3_workspace_key(settings, workspace);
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
                let tags = cloud_tags(settings);
                // HCP Terraform has no default workspace. Until one is selected, the block's tags
                // are used as the name.
                let unnamed = if workspace == "default" && !tags.is_empty() {
                    format!("(tagged {})", tags.join(", "))
                } else {
                    text_or(&workspaces.get("prefix"), "") + workspace
                };
                let name = text_or(&workspaces.get("name"), &unnamed);
                ("remote", text("organization", &hole), name.clone(), name)
            }
            // For any other type of backend the location is unknown, so it could match any module
            // that has that type.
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

    /// The location that a `terraform_remote_state` read, from its `attributes` in a state or a JSON plan.
    pub(crate) fn noted(attributes: &serde_json::Value, folder: &Path) -> Option<Self> {
        // In a state file, the settings are wrapped as `{"value": …, "type": …}`.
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

    /// A pattern for this s3 backend's state in any workspace but the default one. `None` unless
    /// its prefix and key are known.
    pub(super) fn in_any_s3_workspace(&self, settings: &Value) -> Option<Self> {
        let object = s3_workspace_key(settings, &HOLE.to_string());
        (object.matches(HOLE).count() == 1).then(|| Self {
            object,
            ..self.clone()
        })
    }

    pub(super) fn store(&self) -> &str {
        &self.store
    }

    pub(super) fn object(&self) -> &str {
        &self.object
    }

    /// Whether nothing is known of the state's name.
    pub(crate) fn is_vague(&self) -> bool {
        self.is_vague
    }

    /// Whether it is in HCP Terraform or Terraform Enterprise, which may run plans without a plan file.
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

    /// Whether the bucket's name is a placeholder: an invalid name, or a word such as `changeme`.
    pub(crate) fn has_placeholder(&self) -> bool {
        let store = self.store.replace('_', "-");
        let is_allowed = |c: char| matches!(c, 'a'..='z' | '0'..='9' | '-' | '.' | '/' | HOLE);
        !matches!(self.kind.as_str(), "local" | "remote")
            && (is_placeholder(&store) || !store.chars().all(is_allowed))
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

/// A setting as text, or `default` if it isn't set.
fn text_or(value: &Value, default: &str) -> String {
    match value.to_pattern() {
        _ if *value == Value::Null => default.to_owned(),
        Some(text) if text.len() <= 1024 => text.to_string(),
        _ => HOLE.into(),
    }
}

/// The key of an s3 backend's state in a workspace other than the default one.
fn s3_workspace_key(settings: &Value, workspace: &str) -> String {
    let prefix = text_or(&settings.get("workspace_key_prefix"), "env:");
    let key = text_or(&settings.get("key"), &HOLE.to_string());
    disk::clean(format!("{prefix}/{workspace}/{key}").trim_start_matches('/'))
}

/// A `cloud` block's tags, sorted. Tags with values give both the value and `KEY=VALUE`.
pub(super) fn cloud_tags(settings: &Value) -> Vec<String> {
    let tags = settings.get("workspaces").get("tags");
    // In the settings that `init` records, the tags may be wrapped as `{"value": …, "type": …}`.
    let is_wrapped = ["type", "value"]
        .iter()
        .all(|key| tags.get(key).entries().is_some());
    let tags = if is_wrapped { tags.get("value") } else { tags };
    let mut found = Vec::new();
    for (key, value) in tags.entries().unwrap_or_default() {
        let value = text_or(&value, "");
        if let Value::Text(key) = key {
            found.push(format!("{key}={value}"));
        }
        found.push(value);
    }
    found.sort();
    found.dedup();
    found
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
