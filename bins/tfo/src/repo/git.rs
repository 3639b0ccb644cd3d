//! The few things that `tfo` asks of git.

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
            format!("git failed: {}", said.lines().next().unwrap_or_default()),
            next_step,
        ));
    }
    Ok(String::from_utf8_lossy(&output.stdout)
        .trim_end_matches('\n')
        .to_owned())
}

/// The files that differ from `reference`, new ones included. An empty one means the commit at
/// which this branch left the main one.
pub(super) fn changed_files(folder: &Path, reference: &str) -> Result<Vec<PathBuf>> {
    let top = PathBuf::from(ask(folder, &["rev-parse", "--show-toplevel"])?);
    let base = match reference {
        "" => [
            "origin/HEAD",
            "origin/main",
            "origin/master",
            "main",
            "master",
        ]
        .iter()
        .find_map(|branch| ask(&top, &["merge-base", "HEAD", branch]).ok())
        .ok_or_else(|| {
            Error::invalid(
                "can't find the main branch",
                "name a ref, as in --changed=origin/trunk",
            )
        })?,
        named => named.to_owned(),
    };
    let changed = ask(
        &top,
        &[
            "diff",
            "--name-only",
            "--no-renames",
            "-z",
            "--end-of-options",
            &base,
            "--",
        ],
    )?;
    let new = ask(&top, &["ls-files", "--others", "--exclude-standard", "-z"])?;
    Ok(changed
        .split('\0')
        .chain(new.split('\0'))
        .filter(|name| !name.is_empty())
        .map(|name| top.join(name))
        .collect())
}

/// Those of `names` in `folder` that git tracks or doesn't ignore. Outside a checkout, none.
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
