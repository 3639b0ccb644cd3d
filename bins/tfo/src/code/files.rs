//! Terraform's functions that read files: what they return, and which files they depend on.

use std::path::{Path, PathBuf};

use super::source;
use crate::disk::{self, Glob};
use crate::hcl::{Budget, Call, Expr, HOLE, Value, could_be_equal};

/// Files that a module reads. The paths are absolute.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum FileInput {
    File(PathBuf),
    /// A string in some block's arguments that may be a path. It counts only if it names a file or
    /// a folder in the repository.
    Named(PathBuf),
    /// A folder and a glob that is relative to it, as given to `fileset`.
    Set(PathBuf, String),
    /// A path with unknown parts, each of which is a [`HOLE`].
    Like(String),
    /// A file whose path is wholly unknown.
    Unknown,
}

/// Whether the function's first argument is a path that it reads.
pub(super) fn reads_path(function: &str) -> bool {
    function.starts_with("file") || function == "templatefile"
}

pub(super) fn calls_in(expr: &Expr) -> Vec<&Call> {
    let mut calls = Vec::new();
    expr.walk(&mut |inner| match inner {
        Expr::Call(call) if reads_path(&call.name) => calls.push(&**call),
        _ => {}
    });
    calls
}

/// The values of those of a call's arguments that say which files it reads.
pub(super) fn path_arguments(call: &Call, evaluate: impl Fn(&Expr) -> Value) -> Vec<Value> {
    call.arguments
        .iter()
        .take(if &*call.name == "fileset" { 2 } else { 1 })
        .map(evaluate)
        .collect()
}

pub(super) fn call(
    function: &str,
    arguments: &[Value],
    root: &Path,
    budget: &Budget,
) -> Option<Value> {
    let text = |place: usize| {
        arguments
            .get(place)
            .filter(|value| value.is_known())?
            .to_pattern()
    };
    let path = root.join(&*text(0).filter(|path| !path.starts_with('~'))?);
    if arguments.len() != 1 + usize::from(function == "fileset") {
        return None;
    }
    let touches_disk = || budget.spend(4 << 10);
    match function {
        "abspath" => Some(Value::text(&disk::tidy(&path).to_string_lossy())),
        // Terraform reports an error for a folder.
        "fileexists" if touches_disk() && !path.is_dir() => Some(Value::Bool(path.is_file())),
        "file" if touches_disk() => {
            let bytes = source::read_bytes(&path, &path).ok()?;
            Some(Value::text(str::from_utf8(&bytes).ok()?))
        }
        "fileset" if budget.spend(256 << 10) => {
            // Give up on character classes and escapes, which Terraform reads differently from our
            // globs. Also, in Terraform `a/**` doesn't match `a` itself.
            let pattern = text(1).filter(|it| !it.contains(['[', '\\']))?;
            let pattern = pattern.trim_start_matches('/');
            let mut names = Glob::new(pattern).ok()?.all_files(&path, &touches_disk)?;
            names.retain(|name| pattern.strip_suffix("/**") != Some(name));
            Some(Value::set(names.iter().map(|name| Value::text(name))))
        }
        _ => None,
    }
}

impl FileInput {
    /// The files that `function` reads with these arguments. Relative paths start at `root`, the root
    /// module's folder.
    pub(super) fn by(function: &str, arguments: &[Value], root: &Path) -> Option<Self> {
        let text = |place: usize| {
            arguments
                .get(place)?
                .to_pattern()
                .filter(|text| text.len() <= 4096)
        };
        let path = text(0)?;
        let glob = text(1).filter(|_| function == "fileset");
        let whole = glob.as_ref().map_or(path.to_string(), |glob| {
            match glob.contains(HOLE) || path.contains(HOLE) {
                true => format!("{path}/{HOLE}"),
                false => String::new(),
            }
        });
        Some(match (whole.split_once(HOLE), glob) {
            (None, Some(glob)) => {
                Self::Set(root.join(&*path), glob.trim_start_matches('/').to_owned())
            }
            (None, None) => Self::File(root.join(&*path)),
            (Some(("", _)), _) => Self::Unknown,
            (Some((start, _)), _) => {
                let (folder, rest) = whole.split_at(start.rfind('/').map_or(0, |slash| slash + 1));
                Self::Like(format!(
                    "{}/{rest}",
                    disk::real(&root.join(folder)).display()
                ))
            }
        })
    }

    /// Whether any of `changed`, which are absolute and sorted, is among these files. `checkout` is
    /// the top folder of the git checkout.
    pub(crate) fn is_among(&self, changed: &[PathBuf], checkout: &Path) -> bool {
        let is_reached = |path: &Path| {
            disk::links_and_target(path)
                .iter()
                .any(|step| changed.binary_search(step).is_ok())
        };
        match self {
            Self::File(path) => is_reached(path),
            Self::Named(path) => {
                let holds_change =
                    |step: &PathBuf| changed.iter().any(|file| file.starts_with(step));
                path.starts_with(checkout) && disk::links_and_target(path).iter().any(holds_change)
            }
            Self::Set(folder, glob) => Glob::new(glob).is_ok_and(|glob| {
                let real = disk::real(folder);
                // Without this, `**` would match `../other` too.
                let start = disk::tidy(&real.join(glob.fixed_start()));
                let present = glob.files(folder);
                changed.iter().any(|file| {
                    file.starts_with(&start) && glob.matches(&disk::relative(file, &real))
                }) || present.iter().any(|name| is_reached(&folder.join(name)))
            }),
            Self::Like(pattern) => changed
                .iter()
                .any(|file| could_be_equal(pattern, &file.to_string_lossy())),
            Self::Unknown => false,
        }
    }
}
