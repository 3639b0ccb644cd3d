//! `fmt` and `clean`, which act on the whole repository and need no credentials.

use std::path::{Path, PathBuf};
use std::process::Command;

use hallpass_core::internal::cli;
use hallpass_core::{Context, Error, ErrorKind, Result};

use crate::code::Dialect;
use crate::repo::{GENERATED, Inventory, Repository};
use crate::{disk, providers, terraform, token};

pub(crate) fn format(cx: &Context, repo: &Repository, check: bool) -> Result<u8> {
    let program = terraform::find(cx)?;
    let is_tofu = terraform::dialect(cx) == Dialect::OpenTofu;
    let mut files = Vec::new();
    find_files_to_format(&repo.root, is_tofu, &mut files)?;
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

/// Lists the files to format. `fmt -recursive` would include the generated var-file, and would
/// print its secrets if it couldn't parse it.
fn find_files_to_format(folder: &Path, is_tofu: bool, found: &mut Vec<PathBuf>) -> Result<()> {
    let listing = disk::list(folder)?;
    found.extend(listing.files.into_iter().filter(|path| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let known = [".tf", ".tfvars", ".tftest.hcl"]
            .iter()
            .any(|end| name.ends_with(end));
        (known || is_tofu && name.ends_with(".tofu")) && !GENERATED.contains(&name.as_ref())
    }));
    let mut inner = listing
        .folders
        .iter()
        .filter(|path| !path.is_symlink() && !path.ends_with("node_modules"));
    inner.try_for_each(|path| find_files_to_format(path, is_tofu, found))
}

pub(crate) fn clean(
    cx: &Context,
    inventory: &Inventory,
    empties_provider_cache: bool,
) -> Result<u8> {
    if empties_provider_cache {
        let count = providers::remove_all(cx)?;
        cli::say(format_args!("Providers removed from the cache: {count}."));
    }
    let files: usize = inventory
        .token_folders()
        .map(|folder| token::remove_generated(cx, folder))
        .sum::<Result<_>>()?;
    let cleaned = inventory
        .modules
        .iter()
        .map(|module| terraform::remove_downloads(&module.folder, &module.data_folder()));
    let modules: usize = cleaned
        .map(|removed| removed.map(usize::from))
        .sum::<Result<_>>()?;
    cli::say(format_args!(
        "Generated files removed: {files}. Modules cleaned: {modules}. State is untouched."
    ));
    Ok(0)
}
