//! `tfo setup`: a first `tfo.toml`, from what the repository shows.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;

use hallpass_core::internal::{files, one_line};
use hallpass_core::{Error, Result};

use super::layout::{INFRA, Layout, MANIFEST};
use super::{Inventory, Invocation, Module, Repository};
use crate::code::{FolderCache, is_automatic};
use crate::{disk, hcl};

/// Something that a person has to settle, and the lines that might.
struct Decision {
    question: String,
    lines: String,
}

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

fn pattern(path: &str) -> String {
    quoted(&globset::escape(path))
}

fn patterns<'a>(paths: impl IntoIterator<Item = &'a str>) -> String {
    format!(
        "[{}]",
        paths
            .into_iter()
            .map(pattern)
            .collect::<Vec<_>>()
            .join(", ")
    )
}

fn commented(text: &str) -> String {
    text.lines()
        .map(|line| format!("# {}\n", one_line(line)))
        .collect()
}

impl Repository {
    /// Writes the file, and returns what to tell the person.
    pub(crate) fn set_up(&self, invocation: &Invocation) -> Result<Vec<String>> {
        let path = self.root.join(MANIFEST);
        if path.symlink_metadata().is_ok() {
            return Err(Error::invalid(
                format!("{} exists already", path.display()),
                "edit it, or move it away to start again",
            ));
        }
        let inventory = self.load_inventory(invocation)?;
        if matches!(self.layout, Layout::Projects)
            && inventory
                .details
                .projects
                .values()
                .all(|project| !project.folder.join("config.json").exists())
        {
            // There is nothing to carry over.
            return Self {
                root: self.root.clone(),
                here: self.here.clone(),
                layout: Layout::Free(Box::default()),
            }
            .set_up(invocation);
        }
        inventory
            .details
            .projects
            .values()
            .filter_map(|project| project.fault.clone())
            .next()
            .map_or(Ok(()), Err)?;
        if inventory.modules.is_empty() {
            return Err(Error::invalid(
                format!(
                    "there are no root modules in or below {}",
                    self.root.display()
                ),
                "run this in a repository of Terraform code",
            ));
        }
        let (top, entries) = match self.layout {
            Layout::Projects => hcl::on_deep_stack(|| self.as_manifest(invocation))??,
            Layout::Free(_) => Default::default(),
        };
        let account = invocation.service_account.iter().flatten().next();
        let (general, particular) = (
            general_decisions(&inventory),
            self.module_decisions(&inventory),
        );
        let written = |decisions: &[Decision]| -> String {
            decisions
                .iter()
                .map(|it| {
                    format!(
                        "\n{}",
                        commented(&format!("To decide: {}\n{}", it.question, it.lines))
                    )
                })
                .collect()
        };
        let found: Vec<_> = inventory
            .modules
            .iter()
            .map(|module| format!("#   {}\n", one_line(&module.path)))
            .collect();
        let text = [
            "# How tfo runs this repository. Paths and patterns start at this folder.\n# The root modules that it found:\n",
            &found.concat(),
            "\nversion = 1\n",
            &account
                .map(|account| format!("service_account = {}\n", quoted(&account.to_string())))
                .unwrap_or_default(),
            &top,
            &written(&general),
            &entries,
            &written(&particular),
        ];
        let created =
            std::fs::File::create_new(&path).map_err(|error| files::unwritable(&path, &error));
        created?
            .write_all(text.concat().as_bytes())
            .map_err(|error| {
                let _ = std::fs::remove_file(&path);
                files::unwritable(&path, &error)
            })?;

        let mut said = vec![format!(
            "Wrote {}. Root modules found: {}.",
            path.display(),
            inventory.modules.len()
        )];
        if matches!(self.layout, Layout::Projects) {
            said.push(format!("It replaces each config.json. Name modules by their paths now, as in `tfo plan {INFRA}/PROJECT`."));
        }
        said.extend(
            general
                .iter()
                .chain(&particular)
                .map(|decision| format!("To decide: {}", decision.question)),
        );
        said.push("Then run `tfo list` and `tfo plan`.".to_owned());
        Ok(said)
    }

    /// The top lines and the entries that mean what the `infra/` layout does.
    fn as_manifest(&self, invocation: &Invocation) -> Result<(String, String)> {
        let cache = FolderCache::new(invocation.dialect, &self.root);
        let old = self.layout.discover(&self.root, &cache)?.modules;
        let new = Layout::Free(Box::default())
            .discover(&self.root, &cache)?
            .modules;
        let [old_paths, new_paths] = [&old, &new].map(|drafts| {
            drafts
                .iter()
                .map(|draft| draft.path.as_str())
                .collect::<BTreeSet<_>>()
        });
        // Excluding a folder excludes all below it.
        let holds_none = |path: &&str| {
            *path != "."
                && !old_paths
                    .iter()
                    .any(|old| old.starts_with(&format!("{path}/")))
        };
        let lists = [
            ("include", &old_paths - &new_paths),
            (
                "exclude",
                (&new_paths - &old_paths)
                    .into_iter()
                    .filter(holds_none)
                    .collect(),
            ),
        ];
        let top = lists
            .into_iter()
            .filter(|(_, paths)| !paths.is_empty())
            .map(|(key, paths)| format!("{key} = {}\n", patterns(paths)));
        let (mut entries, mut seen) = (String::new(), BTreeSet::new());
        for draft in &old {
            if let Some(account) = draft
                .service_account
                .as_ref()
                .filter(|_| seen.insert(&draft.address[0]))
            {
                let keys = toml::Table::try_from(&draft.account_keys).unwrap_or_default();
                let project = quoted(&format!(
                    "{INFRA}/{}/**",
                    globset::escape(&draft.address[0])
                ));
                entries += &format!(
                    "\n[[modules]]\nmatch = {project}\nservice_account = {}\n",
                    quoted(&account.to_string())
                );
                entries.extend(keys.iter().map(|(key, value)| format!("{key} = {value}\n")));
            }
            if let Some(after) = &draft.after {
                entries += &format!(
                    "\n[[modules]]\nmatch = {}\nafter = {}\n",
                    pattern(&draft.path),
                    patterns(after.iter().map(|&other| old[other].path.as_str()))
                );
            }
        }
        Ok((top.collect(), entries))
    }

    fn module_decisions(&self, inventory: &Inventory) -> Vec<Decision> {
        let mut decisions = backend_decisions(inventory);
        for module in &inventory.modules {
            let path = &module.path;
            let mut decide = |question: String, line: String| {
                decisions.push(Decision {
                    question,
                    lines: format!("[[modules]]\nmatch = {}\n{line}", pattern(path)),
                })
            };
            if let Some(state) = module.doubts().next() {
                decide(
                    format!("whose state does `terraform_remote_state.{state}` in {path} read?"),
                    "after = [\"PATH\"]".to_owned(),
                );
            }
            match self.loose_var_files(inventory, module).into_iter().next() {
                Some((folder, names)) if names.len() > 1 => decide(
                    format!(
                        "{folder} has {} var-files. Is each an instance of {path}?",
                        names.len()
                    ),
                    format!(
                        "instances = {}\nworkspace = \"{{instance}}\"",
                        quoted(&disk::clean(&format!(
                            "{}/{{{}}}",
                            globset::escape(&folder),
                            globset::escape(&names.join(","))
                        )))
                    ),
                ),
                Some((folder, names)) => decide(
                    format!(
                        "does {path} need {}, which Terraform won't load by itself?",
                        names.concat()
                    ),
                    format!(
                        "var_files = [{}]",
                        quoted(&disk::clean(&format!("{folder}/{}", names.concat())))
                    ),
                ),
                None => {}
            }
            if inventory.lacks_backend(module) {
                decisions.push(Decision { question: format!("{path} has no backend, so its state stays in its folder. If it is a library, add it to `exclude`."), lines: String::new() });
            }
        }
        decisions
    }

    /// The var-files in or just below a module's folder that nothing loads, by their folder.
    fn loose_var_files(
        &self,
        inventory: &Inventory,
        module: &Module,
    ) -> BTreeMap<String, Vec<String>> {
        let listing = disk::list(&module.folder).unwrap_or_default();
        let inner = listing.folders.iter().filter(|folder| {
            !inventory
                .modules
                .iter()
                .any(|other| other.folder == **folder)
        });
        let mut loose = BTreeMap::<String, Vec<String>>::new();
        for file in inner
            .flat_map(|folder| disk::list(folder).unwrap_or_default().files)
            .chain(listing.files.iter().cloned())
        {
            let name = disk::file_name(&file);
            let is_loaded = is_automatic(&file) || super::GENERATED.contains(&name.as_str());
            if let Some(folder) = file
                .parent()
                .filter(|_| name.ends_with(".tfvars") && !is_loaded && !name.contains("example"))
            {
                loose
                    .entry(disk::relative(folder, &self.root))
                    .or_default()
                    .push(name);
            }
        }
        loose
    }
}

/// One for all the modules that lack a bucket, and one for those that lack a prefix too.
fn backend_decisions(inventory: &Inventory) -> Vec<Decision> {
    let mut lacking = BTreeMap::<_, BTreeSet<_>>::new();
    for Module { path, code, .. } in &inventory.modules {
        let backend = &code.backend;
        if backend.state.is_none() || backend.location.has_placeholder() {
            lacking
                .entry(backend.reach.name().is_none())
                .or_default()
                .insert(path.as_str());
        }
    }
    let decision = |(lacks_prefix, paths): (bool, BTreeSet<&str>)| {
        let (what, prefix) = if lacks_prefix {
            ("neither a bucket nor a prefix", ", prefix = \"{path}\"")
        } else {
            ("no real bucket", "")
        };
        let paths = Vec::from_iter(paths);
        let (which, matching) = match paths[..] {
            _ if paths.len() == inventory.modules.len() => {
                ("every module".to_owned(), quoted("**"))
            }
            [only] => (only.to_owned(), pattern(only)),
            _ => (
                paths.join(", "),
                quoted(&format!(
                    "{{{}}}",
                    paths
                        .iter()
                        .map(|path| globset::escape(path))
                        .collect::<Vec<_>>()
                        .join(",")
                )),
            ),
        };
        Decision {
            question: format!("the backend of {which} names {what}. Where are the states?"),
            lines: format!(
                "[[modules]]\nmatch = {matching}\nbackend_config = {{ bucket = \"BUCKET\"{prefix} }}"
            ),
        }
    };
    lacking.into_iter().map(decision).collect()
}

fn general_decisions(inventory: &Inventory) -> Vec<Decision> {
    let mut decisions = Vec::new();
    let mut decide = |question: String, lines: String| decisions.push(Decision { question, lines });
    if inventory
        .modules
        .iter()
        .any(|module| module.account.is_err())
    {
        decide(
            "which service account should Terraform run as?".to_owned(),
            "service_account = \"NAME@PROJECT.iam.gserviceaccount.com\"".to_owned(),
        );
    }
    let groups = inventory.sharing_state();
    let path = |index: &usize| inventory.modules[*index].path.as_str();
    if !groups.is_empty() {
        let pairs: Vec<_> = groups
            .values()
            .map(|group| group.iter().map(path).collect::<Vec<_>>().join(" and "))
            .collect();
        let others = groups.values().flat_map(|group| &group[1..]).map(path);
        decide(
            format!(
                "these share a state: {}. Which of each is in use?",
                pairs.join("; ")
            ),
            format!("exclude = {}", patterns(others)),
        );
    }
    let left_out = inventory
        .details
        .left_out
        .iter()
        .filter(|path| !path.split('/').any(|name| name == "modules"));
    let left_out: Vec<_> = left_out.map(String::as_str).collect();
    if !left_out.is_empty() {
        decide(
            format!(
                "these look like examples or tests, and are left out: {}. Should any run?",
                left_out.join(", ")
            ),
            format!("include = {}", patterns(left_out)),
        );
    }
    decisions
}
