//! Runs git, to find changed files and to check what is ignored.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use hallpass_core::{Error, Result};

fn output(folder: &Path, args: &[&str]) -> std::io::Result<Output> {
    Command::new("git")
        .args(args)
        .current_dir(folder)
        .stdin(Stdio::null())
        .output()
}

fn ask(folder: &Path, args: &[&str]) -> Result<String> {
    let next_step = "--changed needs git, a checkout, and a ref that has been fetched";
    let output = output(folder, args)
        .map_err(|error| Error::invalid(format!("can't run git: {error}"), next_step))?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        return Err(Error::invalid(
            format!(
                "git failed: {}",
                said.lines()
                    .next()
                    .unwrap_or("it found no commit in common, as in a shallow clone")
            ),
            next_step,
        ));
    }
    Ok(String::from_utf8_lossy(&output.stdout)
        .trim_end_matches('\n')
        .to_owned())
}

/// The files that differ from a commit.
pub(super) struct Difference {
    /// The checkout's top folder.
    pub(super) top: PathBuf,
    /// The commit that has the files as they were.
    base: String,
    /// The absolute paths of the changed files, including new and removed ones.
    pub(super) files: Vec<PathBuf>,
}

impl Difference {
    /// Compares the checkout with `reference`. `REF...` means the merge base of this branch and
    /// `REF`. An empty `reference` means the merge base with the main branch.
    pub(super) fn find(folder: &Path, reference: &str) -> Result<Self> {
        let top = PathBuf::from(ask(folder, &["rev-parse", "--show-toplevel"])?);
        let merge_base = |one, other| {
            ask(
                &top,
                &[
                    "merge-base",
                    "--end-of-options",
                    or_head(one),
                    or_head(other),
                ],
            )
        };
        let (base, end) = match (reference.split_once("..."), reference.split_once("..")) {
            _ if reference.is_empty() => {
                let branches = [
                    "origin/HEAD",
                    "origin/main",
                    "origin/master",
                    "main",
                    "master",
                ];
                let found = branches
                    .iter()
                    .find_map(|branch| merge_base(branch, "").ok());
                (
                    found.ok_or_else(|| {
                        Error::invalid(
                            "can't find the main branch",
                            "name a ref, as in --changed=origin/trunk",
                        )
                    })?,
                    "",
                )
            }
            (Some((start, end)), _) => (merge_base(start, end)?, end),
            (_, Some((start, end))) => (or_head(start).to_owned(), or_head(end)),
            _ => (reference.to_owned(), ""),
        };
        let commits = [base.as_str(), end]
            .into_iter()
            .filter(|commit| !commit.is_empty());
        let words = [
            "diff",
            "--name-only",
            "--no-renames",
            "-z",
            "--end-of-options",
        ]
        .into_iter()
        .chain(commits)
        .chain(["--"]);
        let changed = ask(&top, &words.collect::<Vec<_>>())?;
        let new = ask(&top, &["ls-files", "--others", "--exclude-standard", "-z"])?;
        let names = changed
            .split('\0')
            .chain(new.split('\0'))
            .filter(|name| !name.is_empty());
        Ok(Self {
            files: names.map(|name| top.join(name)).collect(),
            top,
            base,
        })
    }

    pub(super) fn old_text(&self, file: &Path) -> Result<String> {
        let name = format!("{}:{}", self.base, crate::disk::relative(file, &self.top));
        ask(&self.top, &["show", "--end-of-options", &name])
    }
}

fn or_head(name: &str) -> &str {
    if name.is_empty() { "HEAD" } else { name }
}

/// The absolute path of every file that git tracks in the checkout of `folder`. Outside one, none.
pub(crate) fn tracked(folder: &Path) -> BTreeSet<PathBuf> {
    let names = ask(folder, &["ls-files", "-z", "--", ":/"]).unwrap_or_default();
    let names = names.split_terminator('\0');
    names
        .map(|name| crate::disk::tidy(&folder.join(name)))
        .collect()
}

/// Those of the files `names` in `folder` that could be committed, since git doesn't ignore them.
/// Empty outside a checkout.
pub(crate) fn exposed<'a>(folder: &Path, names: &[&'a str]) -> Vec<&'a str> {
    let asked = output(folder, &[&["check-ignore", "--"], names].concat());
    let Some(answer) = asked
        .ok()
        .filter(|output| matches!(output.status.code(), Some(0 | 1)))
    else {
        return Vec::new();
    };
    let ignored = String::from_utf8_lossy(&answer.stdout);
    names
        .iter()
        .copied()
        .filter(|name| !ignored.lines().any(|line| line == *name))
        .collect()
}
