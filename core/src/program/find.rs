//! Finds the file that a program's name refers to.

use std::path::{Path, PathBuf};

use crate::platform::Platform;
use crate::{Context, vars};

/// The extensions of the files that Windows can start, in the order in which it tries them.
const WINDOWS_EXTENSIONS: [&str; 4] = [".com", ".exe", ".bat", ".cmd"];

/// Whether `name` is a path to a program, as opposed to a name to look up in `PATH`.
pub fn is_path(cx: &Context, name: &str) -> bool {
    match cx.platform() {
        Platform::Windows => name.contains(['/', '\\', ':']),
        Platform::Linux | Platform::Macos => name.contains('/'),
    }
}

/// The program's file, if it exists. A bare name is looked up in `PATH`.
pub fn find(cx: &Context, name: &str) -> Option<PathBuf> {
    find_in(cx, Path::new(""), name)
}

/// Like [`find`], but a relative path starts from `folder`.
pub fn find_in(cx: &Context, folder: &Path, name: &str) -> Option<PathBuf> {
    let folders = match is_path(cx, name) {
        true => vec![folder.to_owned()],
        false => search_path(cx),
    };
    let names = file_names(cx.platform(), name);
    (folders.iter())
        .flat_map(|folder| names.iter().map(|name| folder.join(name)))
        .find(|path| path.is_file())
}

/// The names that the program's file may have. On Windows a file without one of the extensions
/// doesn't count: gcloud and az install a shell script beside their `.cmd` files.
fn file_names(platform: Platform, name: &str) -> Vec<String> {
    let lower = name.to_ascii_lowercase();
    if platform != Platform::Windows || WINDOWS_EXTENSIONS.iter().any(|end| lower.ends_with(end)) {
        return vec![name.to_owned()];
    }
    WINDOWS_EXTENSIONS.map(|end| format!("{name}{end}")).into()
}

/// The folders in `PATH`.
fn search_path(cx: &Context) -> Vec<PathBuf> {
    if cx.platform() != Platform::Windows {
        let list = cx.path(vars::PATH);
        return list.map_or_else(Vec::new, |list| std::env::split_paths(&list).collect());
    }
    // Quotes protect a `;` in a folder's name. An empty entry is not the current folder.
    let mut in_quotes = false;
    let is_separator = |c| {
        in_quotes ^= c == '"';
        c == ';' && !in_quotes
    };
    let list = cx.var(vars::PATH).unwrap_or_default();
    let entries = list.split(is_separator).map(|entry| entry.replace('"', ""));
    entries
        .filter(|entry| !entry.is_empty())
        .map(PathBuf::from)
        .collect()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn folder_with(files: &[&str]) -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        for file in files {
            let path = root.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, "").unwrap();
        }
        root
    }

    #[test]
    fn windows_finds_programs_by_their_extensions() {
        let root = folder_with(&[
            "a;b/gcloud",
            "a;b/gcloud.cmd",
            "a;b/gh.cmd",
            "a;b/gh.exe",
            "a;b/script",
            "c/gcloud.exe",
            "c/tool.v2.bat",
        ]);
        let path = format!("\"{0}/a;b\";;{0}/c", root.path().display());
        let cx = Context::from_vars([("Path", path)]).on_platform(Platform::Windows);
        for (name, expected) in [
            ("gcloud", Some("a;b/gcloud.cmd")),
            ("gcloud.exe", Some("c/gcloud.exe")),
            ("gh", Some("a;b/gh.exe")),
            ("tool.v2", Some("c/tool.v2.bat")),
            ("c/gcloud", Some("c/gcloud.exe")),
            ("script", None),
        ] {
            let expected = expected.map(|file| root.path().join(file));
            assert_eq!(find_in(&cx, root.path(), name), expected, "{name}");
        }
    }

    #[test]
    fn unix_adds_no_extension_and_minds_the_case_of_path() {
        let root = folder_with(&["gcloud", "gh.exe"]);
        let cx = |name| Context::from_vars([(name, root.path())]).on_platform(Platform::Linux);
        assert_eq!(
            find(&cx("PATH"), "gcloud"),
            Some(root.path().join("gcloud"))
        );
        assert_eq!(find(&cx("PATH"), "gh"), None);
        assert_eq!(find(&cx("Path"), "gcloud"), None);
    }

    #[test]
    fn a_backslash_or_a_drive_makes_a_path_only_on_windows() {
        let names = ["gh", "tools/gh", r"tools\gh", "C:gh"];
        let on = |platform| {
            let cx = Context::from_vars([("", ""); 0]).on_platform(platform);
            names.map(|name| is_path(&cx, name))
        };
        assert_eq!(on(Platform::Windows), [false, true, true, true]);
        assert_eq!(on(Platform::Linux), [false, true, false, false]);
    }
}
