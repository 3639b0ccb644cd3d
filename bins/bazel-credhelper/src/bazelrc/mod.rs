//! The flags in the files that Bazel reads.

mod words;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use hallpass_core::Context;
use hallpass_core::internal::text;

pub(crate) const NAME: &str = ".bazelrc";
const SYSTEM_FILE: &str = "/etc/bazel.bazelrc";

/// One option of a line such as `build:remote --remote_cache=grpcs://cache.example.com`.
#[derive(Debug, PartialEq)]
pub(crate) struct Flag {
    /// The line's first word, with its config.
    pub(crate) command: String,
    /// Without its dashes.
    pub(crate) name: String,
    pub(crate) value: Option<String>,
}

/// The flags that a build in `root` may get, under any config and any version of Bazel.
pub(crate) fn everywhere(cx: &Context, root: &Path) -> Vec<Flag> {
    // Bazel takes a relative path from where it was started, and then starts us at the root.
    let mut reader = Reader::new(root, cx.path("PWD"), Imports::All);
    reader.file(Path::new(SYSTEM_FILE));
    reader.file(&root.join(NAME));
    if let Some(home) = cx.path("HOME") {
        reader.file(&home.join(NAME));
    }
    for path in cx.var("BAZELRC").iter().flat_map(|list| list.split(',')) {
        reader.import(path);
    }
    reader.flags
}

/// The flags that every checkout of `root` has. An optional import is usually one person's.
pub(crate) fn committed(root: &Path) -> Vec<Flag> {
    let mut reader = Reader::new(root, None, Imports::Required);
    reader.file(&root.join(NAME));
    reader.flags
}

#[derive(PartialEq)]
enum Imports {
    All,
    Required,
}

struct Reader<'a> {
    root: &'a Path,
    started_in: Option<PathBuf>,
    imports: Imports,
    seen: BTreeSet<PathBuf>,
    flags: Vec<Flag>,
}

impl<'a> Reader<'a> {
    fn new(root: &'a Path, started_in: Option<PathBuf>, imports: Imports) -> Self {
        Self {
            root,
            started_in,
            imports,
            seen: BTreeSet::new(),
            flags: Vec::new(),
        }
    }

    /// A file that can't be read is one that Bazel has skipped or complained of already.
    fn file(&mut self, path: &Path) {
        let is_new = path.is_file() && path.canonicalize().is_ok_and(|real| self.seen.insert(real));
        let Some(bytes) = is_new.then(|| fs::read(path).ok()).flatten() else {
            return;
        };
        // Bazel reads bytes, so a comment in a legacy code page must not hide the file.
        let text = text::decode(&bytes, path.display())
            .unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
        for line in words::lines(&text) {
            let line: Vec<_> = line.iter().map(String::as_str).collect();
            match line[..] {
                ["import", path] => self.import(path),
                ["try-import", path] | ["try-import-if-bazel-version", _, path] => {
                    if self.imports == Imports::All {
                        self.import(path);
                    }
                }
                [command, ref words @ ..] => self.options(command, words),
                [] => {}
            }
        }
    }

    fn import(&mut self, path: &str) {
        if let Some(below) = path.strip_prefix("%workspace%/") {
            return self.file(&self.root.join(below.trim_start_matches('/')));
        }
        self.file(&self.root.join(path));
        if let Some(path) = self.started_in.as_ref().map(|folder| folder.join(path)) {
            self.file(&path);
        }
    }

    fn options(&mut self, command: &str, words: &[&str]) {
        for word in words {
            if let Some(flag) = word.strip_prefix("--") {
                let (name, value) = flag.split_once('=').unzip();
                self.flags.push(Flag {
                    command: command.to_owned(),
                    name: name.unwrap_or(flag).to_owned(),
                    value: value.map(str::to_owned),
                });
                continue;
            }
            // A command's lines are one list to Bazel, so the value may be on a later line.
            let previous = self.flags.iter_mut().rfind(|flag| flag.command == command);
            if let Some(flag) = previous.filter(|_| !word.starts_with('-')) {
                flag.value.get_or_insert_with(|| (*word).to_owned());
            }
        }
    }
}
