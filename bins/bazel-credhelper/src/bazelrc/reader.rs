//! Finds the bazelrc files, follows their imports, and collects their flags.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use hallpass_core::internal::text;
use hallpass_core::platform::Platform;
use hallpass_core::{Context, home};

use super::flag::Flag;
use super::words;

pub(crate) const FILE_NAME: &str = ".bazelrc";

/// The contents of a set of bazelrc files.
#[derive(Default)]
pub(crate) struct Bazelrc {
    /// Every flag under every config, in the order of the files.
    pub(crate) flags: Vec<Flag>,
    /// Whether Bazel may have got other flags from these files than we did: a file can't be read,
    /// a required import is missing, or lines end in a bare carriage return.
    pub(crate) is_uncertain: bool,
}

impl Bazelrc {
    /// Every file that a build in the workspace `root` may read, with any version of Bazel.
    pub(crate) fn all(cx: &Context, root: &Path) -> Self {
        // Bazel resolves a relative import from the folder in which it was started. It runs the
        // helper in the workspace's root, so that folder is taken from `PWD`.
        let mut reader = Reader::new(root, cx.path("PWD"), Imports::All);
        reader.file(&system_file(cx));
        reader.file(&root.join(FILE_NAME));
        if let Some(home) = home::user(cx) {
            reader.file(&home.join(FILE_NAME));
        }
        for path in cx.var("BAZELRC").iter().flat_map(|list| list.split(',')) {
            reader.import(path);
        }
        reader.result
    }

    /// Reads only the files that every checkout of `root` has. It skips each `try-import`, which
    /// usually names a personal file that isn't committed.
    pub(crate) fn committed(root: &Path) -> Self {
        let mut reader = Reader::new(root, None, Imports::Required);
        reader.file(&root.join(FILE_NAME));
        reader.result
    }

    /// Each value of the flag `name`.
    pub(crate) fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.flags
            .iter()
            .filter_map(move |flag| flag.value_of(name))
    }
}

fn system_file(cx: &Context) -> PathBuf {
    match cx.platform() {
        Platform::Windows => {
            let folder = cx.path("ProgramData");
            let folder = folder.unwrap_or_else(|| r"C:\ProgramData".into());
            folder.join("bazel.bazelrc")
        }
        Platform::Linux | Platform::Macos => "/etc/bazel.bazelrc".into(),
    }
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
    result: Bazelrc,
}

impl<'a> Reader<'a> {
    fn new(root: &'a Path, started_in: Option<PathBuf>, imports: Imports) -> Self {
        Self {
            root,
            started_in,
            imports,
            seen: BTreeSet::new(),
            result: Bazelrc::default(),
        }
    }

    /// Reads a file unless it was read before. Returns whether it exists.
    fn file(&mut self, path: &Path) -> bool {
        if !path.is_file() {
            return path.exists();
        }
        let real = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        if !self.seen.insert(real) {
            return true;
        }
        let Ok(bytes) = fs::read(path) else {
            self.result.is_uncertain = true;
            return true;
        };
        // Bazel reads bytes, so a file still counts if a comment in it isn't valid UTF-8.
        let text = text::decode(&bytes, path.display())
            .unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
        self.result.is_uncertain |= text.contains('\0') || words::has_bare_carriage_return(&text);
        for line in words::lines(&text) {
            let line: Vec<_> = line.iter().map(String::as_str).collect();
            match line[..] {
                ["import", name] => {
                    let exists = self.import(name);
                    self.result.is_uncertain |= !exists;
                }
                ["try-import", name] | ["try-import-if-bazel-version", _, name] => {
                    if self.imports == Imports::All {
                        self.import(name);
                    }
                }
                [first, ref words @ ..] => self.options(path, first, words),
                [] => {}
            }
        }
        true
    }

    /// Reads an imported file from each place where it may be. Returns whether one exists.
    fn import(&mut self, name: &str) -> bool {
        if let Some(below) = name.strip_prefix("%workspace%/") {
            return self.file(&self.root.join(below.trim_start_matches('/')));
        }
        let other_place = self.started_in.as_ref().map(|folder| folder.join(name));
        self.file(&self.root.join(name)) | other_place.is_some_and(|path| self.file(&path))
    }

    fn options(&mut self, file: &Path, first_word: &str, words: &[&str]) {
        let (command, config) = first_word.split_once(':').unzip();
        let command = command.unwrap_or(first_word);
        let flags = &mut self.result.flags;
        for word in words {
            if let Some(flag) = word.strip_prefix("--") {
                let (name, value) = flag.split_once('=').unzip();
                let name = name.unwrap_or(flag).trim_start_matches("experimental_");
                flags.push(Flag {
                    command: command.to_owned(),
                    config: config.map(str::to_owned),
                    name: name.to_owned(),
                    value: value.map(str::to_owned),
                    file: file.to_owned(),
                });
                continue;
            }
            // Bazel joins a command's lines into one list, so a value may follow on a later line.
            let previous = (flags.iter_mut())
                .rfind(|flag| flag.command == command && flag.config.as_deref() == config);
            if let Some(flag) = previous.filter(|_| !word.starts_with('-')) {
                flag.value.get_or_insert_with(|| (*word).to_owned());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_has_its_own_system_file_and_home_folder() {
        let folder = tempfile::tempdir().unwrap();
        let write = |name: &str, text| fs::write(folder.path().join(name), text).unwrap();
        write("bazel.bazelrc", "build --jobs=1\r\n");
        write(".bazelrc", "build --jobs=2\r\n");
        let variables = ["PROGRAMDATA", "USERPROFILE"].map(|name| (name, folder.path()));
        let cx = Context::from_vars(variables).on_platform(Platform::Windows);
        let bazelrc = Bazelrc::all(&cx, &folder.path().join("workspace"));
        assert_eq!(Vec::from_iter(bazelrc.values("jobs")), ["1", "2"]);
    }
}
