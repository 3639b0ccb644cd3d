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
        module: &ModuleConfig,
    ) -> Result<Value> {
        let inner = |value| self.fill_value(table, key, value, module);
        Ok(match value {
            Value::String(text) => self.fill(table, key, text, module, str::to_owned)?.into(),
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

    /// The files that a table names, followed by its inline values, so that the values take
    /// priority. `files` and `values` each hold the name of a `tfo.toml` key and the table's value
    /// for it.
    fn value_sources(
        &self,
        table: usize,
        files: (&str, &[String]),
        values: (&str, &BTreeMap<String, Value>),
        module: &ModuleConfig,
    ) -> Result<Vec<ValueSource>> {
        let mut sources = Vec::new();
        for text in files.1 {
            let path = self.fill(table, files.0, text, module, str::to_owned)?;
            if !self.root.join(&path).is_file() {
                return Err(self.manifest.fault(
                    table,
                    files.0,
                    format!("has `{path}`, which is no file"),
                    "give its path from the root",
                ));
            }
            sources.push(ValueSource::File(self.root.join(path)));
        }
        let filled = values.1.iter().map(|(name, value)| {
            Ok((
                name.clone(),
                self.fill_value(table, values.0, value, module)?,
            ))
        });
        sources.extend(
            Some(filled.collect::<Result<BTreeMap<_, _>>>()?)
                .filter(|values| !values.is_empty())
                .map(ValueSource::Values),
        );
        Ok(sources)
    }

    pub(super) fn apply(&self, table: usize, module: &mut ModuleConfig) -> Result<()> {
        let written = &self.manifest.tables[table];
        module.service_account = written
            .service_account
            .clone()
            .or(module.service_account.take());
        module.account_keys = std::mem::take(&mut module.account_keys).then(written.account_keys());
        module.is_protected = written.protect.unwrap_or(module.is_protected);
        module.variables.extend(self.value_sources(
            table,
            ("var_files", &written.var_files),
            ("variables", &written.variables),
            module,
        )?);
        module.backend_config.extend(self.value_sources(
            table,
            ("backend_files", &written.backend_files),
            ("backend_config", &written.backend_config),
            module,
        )?);
        if written.workspaces.is_some()
            && let Some(Instance {
                name,
                var_file: None,
            }) = &module.instance
        {
            module.workspace = Some(name.clone());
        }
        if let Some(workspace) = &written.workspace {
            let name = self.fill(table, "workspace", workspace, module, str::to_owned)?;
            self.check_workspace(table, "workspace", module, &name)?;
            module.workspace = Some(name);
        }
        module.declares_inputs |= written.inputs.is_some();
        for text in written.inputs.iter().flatten() {
            let pattern = self.fill(table, "inputs", text, module, globset::escape)?;
            let is_folder = self
                .glob(table, "inputs", &pattern)?
                .as_literal()
                .is_some_and(|path| self.root.join(path).is_dir());
            module.inputs.push(FileInput::Set(
                self.root.to_owned(),
                if is_folder { pattern + "/**" } else { pattern },
            ));
        }
        Ok(())
    }

    /// Completes and checks a module's config, once all of the `tables` that match it are applied.
    pub(super) fn finish(&self, tables: &[usize], module: &mut ModuleConfig) -> Result<()> {
        let var_file = module.instance.as_ref().and_then(|it| it.var_file.clone());
        module.variables.extend(var_file.map(ValueSource::File));
        module
            .inputs
            .push(FileInput::File(self.root.join(MANIFEST)));
        module.account_keys.check().map_err(|(key, error)| {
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
