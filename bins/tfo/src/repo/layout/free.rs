//! Modules anywhere in a repository, and what `tfo.toml` says of each.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use hallpass_core::{Error, Result};
use serde_json::Value;

use super::manifest::Table;
use super::search::{Search, is_under};
use super::{Discovery, LayoutDetails, MANIFEST, Manifest, ModuleConfig};
use crate::code::{FileInput, FolderCache, ValueSource, is_automatic};
use crate::disk::{self, Glob, file_name};

/// A folder below one of these is no root, unless it has a backend or is included.
const NOT_ROOTS: [&str; 6] = ["modules", "examples", "test", "tests", "fixtures", "docs"];

pub(super) fn drafts(manifest: &Manifest, root: &Path, cache: &FolderCache) -> Result<Discovery> {
    let reader = Reader {
        manifest,
        root,
        globs: RefCell::default(),
    };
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
    let tables_for = |draft: &ModuleConfig| -> Vec<usize> {
        (0..matchers.len())
            .filter(|&table| {
                matchers[table]
                    .as_ref()
                    .is_none_or(|glob| names(glob, draft))
            })
            .collect()
    };

    let mut modules = Vec::new();
    for (path, folder) in roots {
        let plain = draft(&path, &folder, None);
        let repeated = tables_for(&plain)
            .into_iter()
            .rev()
            .find_map(|table| Some((table, manifest.tables[table].instances.as_ref()?)));
        let Some((table, pattern)) = repeated else {
            modules.push(plain);
            continue;
        };
        let glob = reader.glob(
            table,
            "instances",
            &reader.fill(table, "instances", pattern, &plain, globset::escape)?,
        )?;
        modules.extend(
            reader
                .instances(table, &glob, &folder)?
                .into_iter()
                .map(|instance| draft(&path, &folder, Some(instance))),
        );
        details.instance_globs.push((*glob).clone());
    }
    modules.sort_by(|a, b| a.name.cmp(&b.name));
    if let Some([twin, _]) = modules.array_windows().find(|[a, b]| a.name == b.name) {
        return Err(Error::invalid(
            format!("a folder and an instance are both named {}", twin.name),
            "rename one",
        ));
    }

    let mut unused: BTreeSet<_> = (1..matchers.len()).collect();
    for index in 0..modules.len() {
        let tables = tables_for(&modules[index]);
        for &table in &tables {
            unused.remove(&table);
            reader.apply(table, &mut modules[index])?;
            if let Some(patterns) = &manifest.tables[table].after {
                reader.order(table, "after", index, patterns, &mut modules)?;
            }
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
            reader.order(0, "depends_on", index, patterns, &mut modules)?;
        }
    }
    Ok(Discovery { modules, details })
}

fn draft(path: &str, folder: &Path, instance: Option<(String, PathBuf)>) -> ModuleConfig {
    let name = instance.as_ref().map_or(path.to_owned(), |(instance, _)| {
        format!("{path}@{instance}")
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

/// Whether a glob names the module's folder, or this instance of it.
fn names(glob: &Glob, draft: &ModuleConfig) -> bool {
    glob.matches(&draft.path) || draft.instance.is_some() && glob.matches(&draft.name)
}

/// Gives the manifest its meaning. Each method takes the table and key that an error should name.
struct Reader<'a> {
    manifest: &'a Manifest,
    root: &'a Path,
    globs: RefCell<HashMap<String, Rc<Glob>>>,
}

impl Reader<'_> {
    fn glob(&self, table: usize, key: &str, text: &str) -> Result<Rc<Glob>> {
        if let Some(glob) = self.globs.borrow().get(text) {
            return Ok(glob.clone());
        }
        let glob = Glob::new(text).map_err(|why| {
            self.manifest.fault(
                table,
                key,
                format!("has the bad pattern `{text}`: {why}"),
                "correct it",
            )
        })?;
        Ok(self
            .globs
            .borrow_mut()
            .entry(text.to_owned())
            .or_insert(glob.into())
            .clone())
    }

    fn no_match(&self, table: usize, key: &str, text: &str) -> Error {
        let next_step = "paths start at the root, and `FOLDER/**` takes all that is below a folder";
        self.manifest.fault(
            table,
            key,
            format!("has `{text}`, which matches no root module"),
            next_step,
        )
    }

    /// Each root module's canonical folder, by its path.
    fn roots(
        &self,
        cache: &FolderCache,
        details: &mut LayoutDetails,
    ) -> Result<BTreeMap<String, PathBuf>> {
        let (root, none) = (self.root, Table::default());
        let top = self.manifest.tables.first().unwrap_or(&none);
        let globs = |key, texts: &[String]| {
            texts
                .iter()
                .map(|text| self.glob(0, key, text))
                .collect::<Result<Vec<_>>>()
        };
        let (excluded, included) = (
            globs("exclude", &top.exclude)?,
            globs("include", &top.include)?,
        );
        let mut search = Search::new(root, cache);
        search.walk(root, |_| false)?;
        // These may be hidden, or behind a link.
        let starts = included
            .iter()
            .map(|glob| disk::tidy(&root.join(glob.fixed_start())));
        starts
            .filter(|start| start.starts_with(root) && start.is_dir())
            .try_for_each(|start| search.walk(&start, |_| false))?;

        let is_excluded = |path: &str| excluded.iter().any(|glob| glob.covers(path));
        details.notes = search.notes(
            |path, _| is_excluded(path),
            &format!("set `service_account` in {MANIFEST}"),
        );
        let paths = || {
            search
                .found
                .keys()
                .chain(search.ignored.iter().map(|(path, _)| path))
        };
        for (text, _) in top
            .exclude
            .iter()
            .zip(&excluded)
            .filter(|(_, glob)| !paths().any(|path| glob.covers(path)))
        {
            details.notes.push((
                root.to_owned(),
                self.no_match(0, "exclude", text).to_string(),
            ));
        }
        if let Some((text, _)) = top
            .include
            .iter()
            .zip(&included)
            .find(|(_, glob)| !search.found.keys().any(|path| glob.matches(path)))
        {
            return Err(self.no_match(0, "include", text));
        }
        let (called, mut roots) = (search.called(|_| true), BTreeMap::new());
        for (path, folder) in search.found.iter().filter(|(path, _)| !is_excluded(path)) {
            let is_free = !called.contains(&folder.path);
            if folder.has_backend()
                || is_free && !is_under(path, &NOT_ROOTS)
                || included.iter().any(|glob| glob.matches(path))
            {
                roots.insert(path.clone(), folder.path.clone());
            } else if is_free {
                details.left_out.push(path.clone());
            }
        }
        for path in &details.left_out {
            if let Some((parent, "test")) = path.rsplit_once('/')
                && !roots.contains_key(parent)
                && roots.keys().any(|other| {
                    other
                        .rsplit_once('/')
                        .is_some_and(|(above, _)| above == parent)
                })
            {
                details.notes.push((root.join(parent), format!("{path} is left out as a test, though its neighbours run; `include` or `exclude` it in {MANIFEST}")));
            }
        }
        details.excluded = excluded.iter().map(|glob| (**glob).clone()).collect();
        Ok(roots)
    }

    /// Each is named for its file, or for its folder where the files all have one name.
    fn instances(
        &self,
        table: usize,
        glob: &Glob,
        module: &Path,
    ) -> Result<BTreeMap<String, PathBuf>> {
        let fault =
            |what: String, next_step| self.manifest.fault(table, "instances", what, next_step);
        let mut instances = BTreeMap::new();
        for file in glob.files(self.root, &|| true).unwrap_or_default() {
            let file = self.root.join(file);
            if file.parent() == Some(module) && is_automatic(&file) {
                continue;
            }
            let name = match file.parent() {
                Some(folder) if glob.names_one_file_in_many_folders() => file_name(folder),
                _ => [".json", ".tfvars", ".auto"]
                    .iter()
                    .fold(file_name(&file), |name, end| {
                        name.strip_suffix(end).unwrap_or(&name).to_owned()
                    }),
            };
            if instances.insert(name.clone(), file).is_some() {
                return Err(fault(
                    format!("gives two instances the name `{name}`"),
                    "rename one of the files",
                ));
            }
        }
        match instances.is_empty() {
            true => Err(fault(
                "matches no file".to_owned(),
                "give a pattern from the root, as in \"cluster/envs/*.tfvars\"",
            )),
            false => Ok(instances),
        }
    }

    /// Replaces `{path}` and `{instance}`, each as `quote` spells it.
    fn fill(
        &self,
        table: usize,
        key: &str,
        text: &str,
        draft: &ModuleConfig,
        quote: fn(&str) -> String,
    ) -> Result<String> {
        let instance = match &draft.instance {
            Some((name, _)) => name.as_str(),
            None if !text.contains("{instance}") => "",
            None => {
                return Err(self.manifest.fault(
                    table,
                    key,
                    format!("has {{instance}}, and {} has no instances", draft.name),
                    "set `instances`, or narrow `match`",
                ));
            }
        };
        let pieces: Vec<_> = text
            .split("{path}")
            .map(|piece| piece.replace("{instance}", &quote(instance)))
            .collect();
        Ok(pieces.join(&quote(&draft.path)))
    }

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

    fn apply(&self, table: usize, draft: &mut ModuleConfig) -> Result<()> {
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
        if let Some(workspace) = &written.workspace {
            let name = self.fill(table, "workspace", workspace, draft, str::to_owned)?;
            // Terraform takes only what a URL's path can hold as it is.
            if name.is_empty()
                || name.starts_with(['-', '.'])
                || !name
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "-_.~@:+=&$".contains(c))
            {
                return Err(self.manifest.fault(
                    table,
                    "workspace",
                    format!("gives {} the workspace `{name}`", draft.name),
                    "use letters, digits, `-` and `_`",
                ));
            }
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
    fn finish(&self, tables: &[usize], draft: &mut ModuleConfig) -> Result<()> {
        draft.variables.extend(
            draft
                .instance
                .iter()
                .map(|(_, file)| ValueSource::File(file.clone())),
        );
        draft.inputs.push(FileInput::File(self.root.join(MANIFEST)));
        draft.account_keys.check().map_err(|(key, error)| {
            let table = tables
                .iter()
                .rev()
                .find(|&&table| self.manifest.sets(table, key));
            error.during(self.manifest.at(*table.unwrap_or(&0), key))
        })
    }

    /// The modules that a pattern names, of which there must be some.
    fn find(
        &self,
        table: usize,
        key: &str,
        pattern: &str,
        modules: &[ModuleConfig],
    ) -> Result<Vec<usize>> {
        let glob = self.glob(table, key, pattern)?;
        let found: Vec<_> = (0..modules.len())
            .filter(|&index| names(&glob, &modules[index]))
            .collect();
        if found.is_empty() {
            Err(self.no_match(table, key, pattern))
        } else {
            Ok(found)
        }
    }

    fn order(
        &self,
        table: usize,
        key: &str,
        later: usize,
        patterns: &[String],
        modules: &mut [ModuleConfig],
    ) -> Result<()> {
        let mut earlier = Vec::new();
        for pattern in patterns {
            earlier.extend(self.find(
                table,
                key,
                &self.fill(table, key, pattern, &modules[later], globset::escape)?,
                modules,
            )?);
        }
        modules[later].after.get_or_insert_default().extend(earlier);
        Ok(())
    }
}
