//! Which version of Terraform a module runs with.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use super::{ReadOnly, Terraform};
use crate::sync::locked;
use crate::vars;

pub(super) const REMEMBERED: &str = "tfo-version";

/// The major and the minor number.
pub(crate) type Version = (u32, u32);

/// The files by which version managers give one command different versions in different folders.
const PINS: [&str; 5] = [
    ".terraform-version",
    ".opentofu-version",
    ".tool-versions",
    "mise.toml",
    ".mise.toml",
];

/// Caches Terraform's version for each folder that has one of [`PINS`]. Most repositories have no
/// such file, so Terraform is asked only once.
#[derive(Default)]
pub(crate) struct Versions(Mutex<HashMap<Option<PathBuf>, Option<Version>>>);

impl Versions {
    /// The version that runs in `folder`. Asking Terraform takes as long as a small plan, so the
    /// answer is cached in `data_dir` whenever the program has an [`identity`].
    pub(crate) fn of(
        &self,
        terraform: &Terraform,
        folder: &Path,
        data_dir: &Path,
    ) -> Option<Version> {
        let pinned = folder
            .ancestors()
            .find(|folder| PINS.iter().any(|pin| folder.join(pin).exists()));
        *locked(&self.0)
            .entry(pinned.map(Path::to_owned))
            .or_insert_with(|| {
                let (file, key) = (data_dir.join(REMEMBERED), identity(&terraform.program));
                let remembered = || {
                    parse(
                        std::fs::read_to_string(&file)
                            .ok()?
                            .strip_prefix(key.as_ref()?)?,
                    )
                };
                remembered().or_else(|| {
                    let (major, minor) = ask(terraform, folder)?;
                    let _ = key
                        .as_ref()
                        .map(|key| std::fs::write(&file, format!("{key}{major}.{minor}.")));
                    Some((major, minor))
                })
            })
    }
}

fn ask(terraform: &Terraform, folder: &Path) -> Option<Version> {
    let mut command = terraform.command(folder, &ReadOnly::version());
    command
        .arg("-json")
        .env(vars::NO_CHECKPOINT, "1")
        .env_remove(vars::CLI_ARGS);
    parse(
        terraform
            .capture(&mut command)
            .ok()?
            .trim_start_matches(|c: char| !c.is_ascii_digit()),
    )
}

/// A cache key that changes when the program does. It consists of the key's format version, and the
/// program's size and modification time. It is `None` for a version manager's shim, which can run
/// any version. A program counts as a shim if it is small or isn't named like Terraform or
/// OpenTofu.
fn identity(program: &Path) -> Option<String> {
    let program = program.canonicalize().ok()?;
    let (name, about) = (crate::disk::file_name(&program), program.metadata().ok()?);
    let modified = about
        .modified()
        .ok()?
        .duration_since(std::time::UNIX_EPOCH)
        .ok()?
        .as_nanos();
    (about.len() > 40 << 20 && (name.contains("terraform") || name.contains("tofu")))
        .then(|| format!("1 {} {modified} ", about.len()))
}

pub(crate) fn parse(text: &str) -> Option<Version> {
    let mut numbers = text.split('.').map(str::parse);
    Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
}
