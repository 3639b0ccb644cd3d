//! The ways in which values are passed to Terraform: on the command line, in a file, or in `tfo.toml`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::source;
use crate::hcl::{self, Budget, Value};

/// One source of variables, or of a backend's settings.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum ValueSource {
    /// `NAME=TEXT`.
    Text(String, String),
    /// A path from the module's folder.
    File(PathBuf),
    Values(BTreeMap<String, serde_json::Value>),
}

impl ValueSource {
    pub(crate) fn as_file(&self) -> Option<&Path> {
        match self {
            Self::File(path) => Some(path),
            _ => None,
        }
    }

    /// The names that it sets. A file that can't be parsed sets none.
    pub(crate) fn names(&self, folder: &Path) -> Vec<String> {
        let names = || {
            let values = self.values(folder, |_| false, &Budget::default());
            values.into_iter().flatten().map(|(name, _)| name).collect()
        };
        match self {
            Self::File(_) => hcl::on_deep_stack(names).unwrap_or_default(),
            _ => names(),
        }
    }

    /// The names and values that it sets, or `None` for a file that can't be read. `is_code` says
    /// whether the text for a name is parsed as an expression.
    pub(super) fn values(
        &self,
        folder: &Path,
        is_code: impl Fn(&str) -> bool,
        budget: &Budget,
    ) -> Option<Vec<(String, Value)>> {
        Some(match self {
            Self::Text(name, text) if is_code(name) => {
                vec![(
                    name.clone(),
                    hcl::expression(text)
                        .map_or(Value::Unknown, |expr| hcl::constant(&expr, budget)),
                )]
            }
            Self::Text(name, text) => vec![(name.clone(), Value::text(text))],
            Self::Values(values) => values
                .iter()
                .map(|(name, value)| (name.clone(), Value::from_json(value)))
                .collect(),
            // A missing file sets nothing, since Terraform either skips it or fails.
            Self::File(path) if !folder.join(path).exists() => Vec::new(),
            Self::File(path) => {
                let text = source::read(&folder.join(path), path)
                    .ok()
                    .filter(|text| budget.spend(text.len() * 4))?;
                let assignments = source::parse_values(&text, path).ok()?.into_iter();
                assignments
                    .map(|(name, expr)| (name, hcl::constant(&expr, budget)))
                    .collect()
            }
        })
    }
}
