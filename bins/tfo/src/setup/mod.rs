//! `tfo setup`: generates an initial `tfo.toml` from the modules in the repository.

mod convert;
mod decisions;
mod toml_text;

use std::io::Write;

use convert::as_manifest;
use decisions::{Decision, general_decisions, module_decisions};
use hallpass_core::internal::{files, one_line};
use hallpass_core::{Error, Result};
use toml_text::{commented, quoted};

use crate::hcl;
use crate::repo::{INFRA, Invocation, Layout, MANIFEST, Repository};

/// Writes the file, and returns what to tell the person.
pub(crate) fn run(repo: &Repository, invocation: &Invocation) -> Result<Vec<String>> {
    let path = repo.root.join(MANIFEST);
    if path.symlink_metadata().is_ok() {
        return Err(Error::invalid(
            format!("{} exists already", path.display()),
            "edit it, or move it away to start again",
        ));
    }
    let inventory = repo.load_inventory(invocation)?;
    if matches!(repo.layout, Layout::Projects)
        && inventory
            .details
            .projects
            .values()
            .all(|project| !project.folder.join("config.json").exists())
    {
        // No project has a `config.json` to convert, so search the whole repository instead.
        return run(
            &Repository {
                root: repo.root.clone(),
                here: repo.here.clone(),
                layout: Layout::Free(Box::default()),
            },
            invocation,
        );
    }
    for project in inventory.details.projects.values() {
        project.check()?;
    }
    if inventory.modules.is_empty() {
        return Err(Error::invalid(
            format!(
                "there are no root modules in or below {}",
                repo.root.display()
            ),
            repo.why_no_roots(&inventory, &repo.root)
                .unwrap_or("run this in a repository of Terraform code".to_owned()),
        ));
    }
    let (top, entries) = match repo.layout {
        Layout::Projects => hcl::on_deep_stack(|| as_manifest(repo, invocation))??,
        Layout::Free(_) => Default::default(),
    };
    let account = invocation.service_account.iter().flatten().next();
    let (general, particular) = (
        general_decisions(&inventory),
        module_decisions(repo, &inventory),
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
    if matches!(repo.layout, Layout::Projects) {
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
