//! The layout in which root modules may be anywhere, and `tfo.toml` configures them.

mod instances;
mod patterns;
mod roots;
mod settings;

use std::collections::BTreeSet;
use std::path::Path;

use hallpass_core::{Error, Result};
use patterns::{Reader, matches_module};

use super::discovery::{Discovery, Instance, LayoutDetails, LeftOut, ModuleConfig};
use super::file_names::MANIFEST;
use super::manifest::Manifest;
use crate::code::FolderCache;

pub(super) fn discover(manifest: &Manifest, root: &Path, cache: &FolderCache) -> Result<Discovery> {
    let reader = Reader::new(manifest, root);
    let mut details = LayoutDetails::default();
    let roots = reader.roots(cache, &mut details)?;
    let matchers = manifest.tables.iter().enumerate().map(|(table, written)| {
        written
            .matching
            .as_ref()
            .map(|text| reader.glob(table, "match", text))
            .transpose()
    });
    let matchers = matchers.collect::<Result<Vec<_>>>()?;
    let tables_for = |module: &ModuleConfig| -> Vec<usize> {
        (0..matchers.len())
            .filter(|&table| {
                matchers[table]
                    .as_ref()
                    .is_none_or(|glob| matches_module(glob, module))
            })
            .collect()
    };

    let mut modules = Vec::new();
    for (path, folder) in roots {
        let plain = new_config(&path, &folder, None);
        match reader.instances(&tables_for(&plain), &plain, &mut details)? {
            None => modules.push(plain),
            Some(instances) => {
                let each = instances.into_iter();
                modules.extend(each.map(|instance| new_config(&path, &folder, Some(instance))));
            }
        }
    }
    modules.sort_by(|a, b| a.name.cmp(&b.name));
    if let Some([twin, _]) = modules.array_windows().find(|[a, b]| a.name == b.name) {
        return Err(Error::invalid(
            format!("a folder and an instance are both named {}", twin.name),
            "rename one",
        ));
    }

    let drops_a_root = |table: &usize| {
        let mut dropped = details.left_out_as(LeftOut::Configured);
        dropped.any(|path| matchers[*table].iter().any(|glob| glob.matches(path)))
    };
    let mut unused: BTreeSet<_> = (1..matchers.len())
        .filter(|table| !drops_a_root(table))
        .collect();
    for index in 0..modules.len() {
        let tables = tables_for(&modules[index]);
        for &table in &tables {
            unused.remove(&table);
            reader.apply(table, &mut modules[index])?;
            if let Some(patterns) = &manifest.tables[table].after {
                let earlier = reader.find_all(table, "after", patterns, index, &modules)?;
                modules[index].after.get_or_insert_default().extend(earlier);
            }
            let patterns = &manifest.tables[table].not_after;
            let dropped = reader.find_all(table, "not_after", patterns, index, &modules)?;
            modules[index].not_after.extend(dropped);
        }
        reader.finish(&tables, &mut modules[index])?;
    }
    if let Some(&table) = unused.first() {
        return Err(reader.no_match(
            table,
            "match",
            manifest.tables[table]
                .matching
                .as_deref()
                .unwrap_or_default(),
        ));
    }
    for (later, patterns) in manifest
        .tables
        .iter()
        .take(1)
        .flat_map(|top| &top.depends_on)
    {
        for index in reader.find(0, "depends_on", later, &modules)? {
            let earlier = reader.find_all(0, "depends_on", patterns, index, &modules)?;
            modules[index].after.get_or_insert_default().extend(earlier);
        }
    }
    Ok(Discovery { modules, details })
}

fn new_config(path: &str, folder: &Path, instance: Option<Instance>) -> ModuleConfig {
    let name = instance.as_ref().map_or(path.to_owned(), |instance| {
        format!("{path}@{}", instance.name)
    });
    let next_step = format!(
        "pass --service-account, set TFO_SERVICE_ACCOUNT, or put `service_account` in {MANIFEST} (`tfo setup` writes one)"
    );
    ModuleConfig {
        address: vec![name.clone()],
        no_account: Some(Error::invalid(
            format!("there is no service account to run {name} as"),
            next_step,
        )),
        order_advice: format!("give it `after` in {MANIFEST}"),
        name,
        path: path.to_owned(),
        folder: folder.to_owned(),
        instance,
        ..ModuleConfig::default()
    }
}
