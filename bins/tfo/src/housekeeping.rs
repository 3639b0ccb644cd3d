//! The commands that need no credentials: `list`, `fmt`, `check` and `clean`.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::Command;

use hallpass_core::internal::{cli, one_line};
use hallpass_core::{Context, Error, ErrorKind, Result};

use crate::args::{Common, Mode, Selection};
use crate::repo::{self, Repository};
use crate::run::{self, Action};
use crate::{terraform, token};

pub(crate) fn list(repo: &Repository, selection: &Selection) -> Result<u8> {
    let estate = repo.survey()?;
    let selected = estate.select(repo, selection)?;
    let incomplete = estate.warn_of_gaps(&selected);
    let (graph, order) = estate.order(&selected, false)?;
    let line = |&index: &usize| {
        let earlier: Vec<_> = graph
            .before(index)
            .iter()
            .map(|&other| estate.modules[other].name.as_str())
            .collect();
        let name = one_line(&estate.modules[index].name);
        if earlier.is_empty() {
            name
        } else {
            format!("{name}\tafter {}", one_line(&earlier.join(", ")))
        }
    };
    if !order.is_empty() {
        cli::print(order.iter().map(line).collect::<Vec<_>>().join("\n"))?;
    }
    Ok(incomplete.into())
}

pub(crate) fn format(cx: &Context, repo: &Repository, check: bool) -> Result<u8> {
    let program = terraform::find(cx)?;
    let is_tofu = program
        .file_name()
        .is_some_and(|name| name.to_string_lossy().starts_with("tofu"));
    let mut files = Vec::new();
    formattable(&repo.root, is_tofu, &mut files)?;
    let mut failed = false;
    // In batches, to stay under the system's limit on arguments.
    for batch in files.chunks(500) {
        let mut command = Command::new(&program);
        command
            .current_dir(&repo.root)
            .args(["fmt", "-no-color"])
            .args(check.then_some("-check"));
        let status = command
            .args(
                batch
                    .iter()
                    .map(|path| Path::new(".").join(repo.short(path))),
            )
            .status();
        failed |= !status
            .map_err(|error| {
                Error::new(
                    ErrorKind::Io,
                    format!("can't run {}: {error}", program.display()),
                    "check that it is installed",
                )
            })?
            .success();
    }
    if failed && check {
        cli::say("tfo: some files aren't formatted; run `tfo fmt`");
    }
    Ok(failed.into())
}

/// Named one by one, because `-recursive` would take in the generated secrets, and prints any file
/// that it can't parse.
fn formattable(folder: &Path, is_tofu: bool, found: &mut Vec<PathBuf>) -> Result<()> {
    let listing = repo::list(folder)?;
    found.extend(listing.files.into_iter().filter(|path| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let known = [".tf", ".tfvars", ".tftest.hcl"]
            .iter()
            .any(|end| name.ends_with(end));
        (known || is_tofu && name.ends_with(".tofu")) && !token::GENERATED.contains(&name.as_ref())
    }));
    let mut inner = listing
        .folders
        .iter()
        .filter(|path| !path.is_symlink() && !path.ends_with("node_modules"));
    inner.try_for_each(|path| formattable(path, is_tofu, found))
}

pub(crate) fn check(cx: &Context, repo: &Repository, jobs: NonZeroUsize) -> Result<u8> {
    let estate = repo.survey()?;
    let selected = estate.select(repo, &Selection::default())?;
    let formatting = format(cx, repo, true)?;
    let args = Common {
        jobs: Some(jobs),
        mode: Some(Mode::Ci),
        ..Common::default()
    };
    Ok(run::run(cx, &estate, selected, &Action::Check, &args)?.max(formatting))
}

pub(crate) fn clean(cx: &Context, repo: &Repository) -> Result<u8> {
    let estate = repo.survey()?;
    let files: usize = estate
        .projects
        .values()
        .map(|project| token::remove_generated(cx, &project.folder))
        .sum::<Result<_>>()?;
    let modules: usize = estate
        .modules
        .iter()
        .map(|module| terraform::remove_downloads(module).map(usize::from))
        .sum::<Result<_>>()?;
    cli::say(format_args!(
        "Generated files removed: {files}. Modules cleaned: {modules}. State is untouched."
    ));
    Ok(0)
}
