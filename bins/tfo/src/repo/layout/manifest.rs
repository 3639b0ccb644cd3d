//! Parses `tfo.toml`, and remembers the line of each key for error messages.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::Path;

use hallpass_core::google::ServiceAccount;
use hallpass_core::internal::{check_version, lenient, parse, text};
use hallpass_core::{Error, Result};
use serde::Deserialize;
use toml::de::{DeTable, DeValue};

use super::file_names::MANIFEST;
use crate::args::Mode;
use crate::repo::account::{AccountKeys, VariableNames};

const ENTRY_ONLY: [&str; 2] = ["match", "root"];
const TOP_ONLY: [&str; 5] = ["version", "exclude", "include", "depends_on", "modules"];

#[derive(Default)]
pub(crate) struct Manifest {
    /// The keys at the top of the file as table 0, and then each `[[modules]]` entry.
    pub(super) tables: Vec<Table>,
    /// For each table, the line number of each key. The empty key has the line where the table starts.
    lines: Vec<BTreeMap<String, usize>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Table {
    #[serde(rename = "match")]
    pub(super) matching: Option<String>,
    #[serde(deserialize_with = "lenient::optional_parsed")]
    pub(super) service_account: Option<ServiceAccount>,
    mode: Option<Mode>,
    pub(super) backend_config: BTreeMap<String, serde_json::Value>,
    pub(super) backend_files: Vec<String>,
    pub(super) var_files: Vec<String>,
    pub(super) variables: BTreeMap<String, serde_json::Value>,
    pub(super) after: Option<Vec<String>>,
    pub(super) not_after: Vec<String>,
    pub(super) inputs: Option<Vec<String>>,
    pub(super) protect: Option<bool>,
    pub(super) root: Option<bool>,
    pub(super) instances: Option<String>,
    pub(super) workspace: Option<String>,
    pub(super) workspaces: Option<Vec<String>>,
    scopes: Vec<String>,
    #[serde(deserialize_with = "lenient::optional_text")]
    quota_project: Option<String>,
    #[serde(deserialize_with = "lenient::optional_u64")]
    token_lifetime_seconds: Option<u64>,
    #[serde(deserialize_with = "lenient::optional_text")]
    azure_client_id: Option<String>,
    #[serde(deserialize_with = "lenient::optional_text")]
    azure_secret_name: Option<String>,
    #[serde(deserialize_with = "lenient::optional_text")]
    secrets_project: Option<String>,
    variable_names: Option<VariableNames>,
    pub(super) depends_on: BTreeMap<String, Vec<String>>,
    pub(super) exclude: Vec<String>,
    pub(super) include: Vec<String>,
    modules: Vec<Table>,
    #[serde(deserialize_with = "lenient::optional_u64")]
    version: Option<u64>,
}

impl Table {
    pub(super) fn account_keys(&self) -> AccountKeys {
        AccountKeys {
            mode: self.mode,
            token_lifetime_seconds: self.token_lifetime_seconds,
            scopes: self.scopes.clone(),
            quota_project: self.quota_project.clone(),
            azure_client_id: self.azure_client_id.clone(),
            azure_secret_name: self.azure_secret_name.clone(),
            secrets_project: self.secrets_project.clone(),
            variable_names: self.variable_names.clone(),
        }
    }
}

impl Manifest {
    pub(super) fn load(root: &Path) -> Result<Self> {
        let text = text::read(&root.join(MANIFEST))?;
        let mut top: Table = parse::toml(&text, MANIFEST)?;
        check_version(top.version, Path::new(MANIFEST))?;
        let entries = std::mem::take(&mut top.modules);
        let manifest = Self {
            tables: [top].into_iter().chain(entries).collect(),
            lines: lines(&text),
        };
        for (index, table) in manifest.tables.iter().enumerate() {
            if index == 0 {
                if let Some(key) = ENTRY_ONLY.iter().find(|key| manifest.sets(0, key)) {
                    return Err(manifest.fault(
                        0,
                        key,
                        "stands at the top",
                        "put it under [[modules]]",
                    ));
                }
                continue;
            }
            if table.matching.is_none() {
                return Err(manifest.fault(
                    index,
                    "match",
                    "is missing from this [[modules]]",
                    "say which modules it is for",
                ));
            }
            if let Some(key) = TOP_ONLY.iter().find(|key| manifest.sets(index, key)) {
                return Err(manifest.fault(
                    index,
                    key,
                    "stands in a [[modules]] entry",
                    "move it above the first one",
                ));
            }
        }
        Ok(manifest)
    }

    pub(super) fn sets(&self, table: usize, key: &str) -> bool {
        self.lines
            .get(table)
            .is_some_and(|lines| lines.contains_key(key))
    }

    /// Where `key` stands in a table, as in "tfo.toml at line 3".
    pub(super) fn at(&self, table: usize, key: &str) -> String {
        let line = self
            .lines
            .get(table)
            .and_then(|lines| lines.get(key).or(lines.get("")));
        format!("{MANIFEST} at line {}", line.unwrap_or(&1))
    }

    pub(super) fn fault(
        &self,
        table: usize,
        key: &str,
        what: impl Display,
        next_step: impl Display,
    ) -> Error {
        Error::invalid(
            format!("{}: `{key}` {what}", self.at(table, key)),
            next_step,
        )
    }
}

fn lines(text: &str) -> Vec<BTreeMap<String, usize>> {
    let breaks: Vec<_> = text.match_indices('\n').map(|(at, _)| at).collect();
    let line = |offset: usize| breaks.partition_point(|&at| at < offset) + 1;
    let of = |table: &DeTable<'_>, start: usize| {
        let keys = table
            .keys()
            .map(|key| (key.get_ref().to_string(), line(key.span().start)));
        keys.chain([(String::new(), line(start))]).collect()
    };
    let Ok(top) = DeTable::parse(text).map(|top| top.into_inner()) else {
        return Vec::new();
    };
    let entries = top
        .get("modules")
        .and_then(|entries| entries.get_ref().as_array())
        .into_iter()
        .flatten();
    let entries = entries.map(|entry| match entry.get_ref() {
        DeValue::Table(table) => of(table, entry.span().start),
        _ => BTreeMap::new(),
    });
    [of(&top, 0)].into_iter().chain(entries).collect()
}
