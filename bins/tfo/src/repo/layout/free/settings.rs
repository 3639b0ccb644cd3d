//! Applies the tables of `tfo.toml` to one module's config.

use std::collections::BTreeMap;

use hallpass_core::Result;
use serde_json::Value;

use super::patterns::Reader;
use crate::code::{FileInput, ValueSource};
use crate::repo::layout::discovery::{Instance, ModuleConfig};
use crate::repo::layout::file_names::MANIFEST;

impl Reader<'_> {
    fn fill_value(
        &self,
        table: usize,
        key: &str,
        value: &Value,
        draft: &ModuleConfig,
    ) -> Result<Value> {
        let inner = |value| self.fill_value(table, key, value, draft);
        Ok(match value {
            Value::String(text) => self.fill(table, key, text, draft, str::to_owned)?.into(),
            Value::Array(items) => items.iter().map(inner).collect::<Result<_>>()?,
            Value::Object(members) => Value::Object(
                members
                    .iter()
                    .map(|(name, member)| Ok((name.clone(), inner(member)?)))
                    .collect::<Result<_>>()?,
            ),
            other => other.clone(),
        })
    }

    /// A table's files and then its values, so that the values win.
    fn given(
        &self,
        table: usize,
        files: (&str, &[String]),
        values: (&str, &BTreeMap<String, Value>),
        draft: &ModuleConfig,
    ) -> Result<Vec<ValueSource>> {
        let mut given = Vec::new();
        for text in files.1 {
            let path = self.fill(table, files.0, text, draft, str::to_owned)?;
            if !self.root.join(&path).is_file() {
                return Err(self.manifest.fault(
                    table,
                    files.0,
                    format!("has `{path}`, which is no file"),
                    "give its path from the root",
                ));
            }
            given.push(ValueSource::File(self.root.join(path)));
        }
        let filled = values.1.iter().map(|(name, value)| {
            Ok((
                name.clone(),
                self.fill_value(table, values.0, value, draft)?,
            ))
        });
        given.extend(
            Some(filled.collect::<Result<BTreeMap<_, _>>>()?)
                .filter(|values| !values.is_empty())
                .map(ValueSource::Values),
        );
        Ok(given)
    }

    pub(super) fn apply(&self, table: usize, draft: &mut ModuleConfig) -> Result<()> {
        let written = &self.manifest.tables[table];
        draft.service_account = written
            .service_account
            .clone()
            .or(draft.service_account.take());
        draft.account_keys = std::mem::take(&mut draft.account_keys).then(written.account_keys());
        draft.is_protected = written.protect.unwrap_or(draft.is_protected);
        draft.variables.extend(self.given(
            table,
            ("var_files", &written.var_files),
            ("variables", &written.variables),
            draft,
        )?);
        draft.backend_config.extend(self.given(
            table,
            ("backend_files", &written.backend_files),
            ("backend_config", &written.backend_config),
            draft,
        )?);
        if written.workspaces.is_some()
            && let Some(Instance {
                name,
                var_file: None,
            }) = &draft.instance
        {
            draft.workspace = Some(name.clone());
        }
        if let Some(workspace) = &written.workspace {
            let name = self.fill(table, "workspace", workspace, draft, str::to_owned)?;
            self.check_workspace(table, "workspace", draft, &name)?;
            draft.workspace = Some(name);
        }
        draft.declares_inputs |= written.inputs.is_some();
        for text in written.inputs.iter().flatten() {
            let pattern = self.fill(table, "inputs", text, draft, globset::escape)?;
            let is_folder = self
                .glob(table, "inputs", &pattern)?
                .as_literal()
                .is_some_and(|path| self.root.join(path).is_dir());
            draft.inputs.push(FileInput::Set(
                self.root.to_owned(),
                if is_folder { pattern + "/**" } else { pattern },
            ));
        }
        Ok(())
    }

    /// What follows once all of a module's `tables` are applied.
    pub(super) fn finish(&self, tables: &[usize], draft: &mut ModuleConfig) -> Result<()> {
        let var_file = draft.instance.as_ref().and_then(|it| it.var_file.clone());
        draft.variables.extend(var_file.map(ValueSource::File));
        draft.inputs.push(FileInput::File(self.root.join(MANIFEST)));
        draft.account_keys.check().map_err(|(key, error)| {
            let table = tables
                .iter()
                .rev()
                .find(|&&table| self.manifest.sets(table, key));
            error.during(self.manifest.at(*table.unwrap_or(&0), key))
        })
    }

    /// The modules that `patterns` name, with `{path}` and `{instance}` taken from the module `own`.
    pub(super) fn find_all(
        &self,
        table: usize,
        key: &str,
        patterns: &[String],
        own: usize,
        modules: &[ModuleConfig],
    ) -> Result<Vec<usize>> {
        let mut found = Vec::new();
        for pattern in patterns {
            let pattern = self.fill(table, key, pattern, &modules[own], globset::escape)?;
            found.extend(self.find(table, key, &pattern, modules)?);
        }
        Ok(found)
    }
}
