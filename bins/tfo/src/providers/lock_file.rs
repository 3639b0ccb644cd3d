//! Reads a module's `.terraform.lock.hcl`, and changes the checksums of an entry.

use std::fs;
use std::io::{self, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use hallpass_core::Result;
use hallpass_core::internal::files;

use super::checksum::Checksums;
use super::package::Release;
use super::tokens::{self, Token};

#[derive(Clone, PartialEq)]
pub(crate) struct LockFile {
    path: PathBuf,
    text: String,
    /// What each `provider` block names, whether it has checksums or not.
    releases: Vec<Release>,
    pub(super) entries: Vec<Entry>,
}

/// A `provider` block that has checksums. Terraform treats a block without checksums as if it were
/// missing, except that it keeps the block's version.
#[derive(Clone, PartialEq)]
pub(super) struct Entry {
    pub(super) release: Release,
    pub(super) checksums: Checksums,
    /// The text between the brackets of its `hashes`.
    span: Range<usize>,
}

impl LockFile {
    /// A file that is missing or unreadable has no entries.
    pub(crate) fn read(module: &Path) -> Self {
        let path = module.join(".terraform.lock.hcl");
        let text = String::from_utf8_lossy(&fs::read(&path).unwrap_or_default()).into_owned();
        Self::parse(path, text)
    }

    fn parse(path: PathBuf, text: String) -> Self {
        let all = tokens::split(&text);
        let blocks = tokens::blocks(&all, "provider");
        let releases = blocks.iter().filter_map(|block| release(block)).collect();
        let entries = blocks.into_iter().filter_map(Entry::parse).collect();
        Self {
            path,
            text,
            releases,
            entries,
        }
    }

    /// The type and the version of each provider, such as `google` and `6.1.0`.
    pub(crate) fn providers(&self) -> impl Iterator<Item = (&str, &str)> {
        let releases = self.releases.iter();
        releases.map(|release| (release.type_name(), release.version()))
    }

    pub(super) fn checksums(&self, release: &Release) -> Option<&Checksums> {
        let entry = self.entries.iter().find(|entry| entry.release == *release);
        entry.map(|entry| &entry.checksums)
    }

    /// A copy in which each entry has the checksums that `change` returns for it, if any, laid out
    /// as Terraform would. The rest of the text stays as it is.
    pub(super) fn with(&self, change: impl Fn(&Entry) -> Option<Checksums>) -> Self {
        let mut text = self.text.clone();
        let newline = if text.contains("\r\n") { "\r\n" } else { "\n" };
        for entry in self.entries.iter().rev() {
            if let Some(checksums) = change(entry) {
                let lines = checksums
                    .iter()
                    .map(|each| format!("    \"{each}\",{newline}"));
                let list = format!("{newline}{}  ", lines.collect::<String>());
                text.replace_range(entry.span.clone(), &list);
            }
        }
        Self::parse(self.path.clone(), text)
    }

    /// Replaces the file on disk in one step, if it differs, and keeps its permissions.
    pub(super) fn save(&self) -> Result<()> {
        let write = || -> io::Result<()> {
            if self.entries.is_empty()
                || String::from_utf8_lossy(&fs::read(&self.path)?) == self.text
            {
                return Ok(());
            }
            let mut file = tempfile::NamedTempFile::new_in(self.path.with_file_name(""))?;
            file.write_all(self.text.as_bytes())?;
            fs::set_permissions(&file, self.path.metadata()?.permissions())?;
            Ok(file.persist(&self.path).map(drop)?)
        };
        write().map_err(|error| files::unwritable(&self.path, &error))
    }
}

fn release(block: &[Token<'_>]) -> Option<Release> {
    Release::new(
        block.first()?.text,
        tokens::values(block, "version").next()?,
    )
}

impl Entry {
    fn parse(block: &[Token<'_>]) -> Option<Self> {
        let find = |text| block.iter().position(|token| token.text == text);
        let (open, close) = (find("[")?, find("]")?);
        let listed = block.get(open + 1..close).filter(|list| !list.is_empty())?;
        Some(Self {
            release: release(block)?,
            checksums: listed.iter().map(|token| token.text.to_owned()).collect(),
            span: block[open].span.end..block[close].span.start,
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const TWO: &str = r#"# provider "commented.example/a/out" { version = "1" hashes = ["h1:x"] }
provider "r.example/a/one" {
  version     = "1.0.0"
  constraints = ">= 1.0.0"
  hashes = [
    "h1:a//b=",
  ]
}

provider "r.example/a/two" {
  hashes = ["zh:1", /* "zh:0", */ "zh:2"]
  version = "2.0.0-beta+1"
}
"#;

    fn parse(text: &str) -> LockFile {
        LockFile::parse(PathBuf::new(), text.to_owned())
    }

    #[test]
    fn a_change_touches_one_list_and_keeps_the_line_ends() {
        for newline in ["\n", "\r\n"] {
            let lock = parse(&TWO.replace('\n', newline));
            let providers: Vec<_> = lock.providers().collect();
            assert_eq!(providers, [("one", "1.0.0"), ("two", "2.0.0-beta+1")]);
            assert_eq!(Vec::from_iter(&lock.entries[1].checksums), ["zh:1", "zh:2"]);
            let changed = lock.with(|entry| {
                let more = &entry.checksums | &["zh:9".to_owned()].into();
                (entry.release.type_name() == "one").then_some(more)
            });
            let expected = TWO.replace("b=\",\n", "b=\",\n    \"zh:9\",\n");
            assert_eq!(changed.text, expected.replace('\n', newline));
        }
    }

    #[test]
    fn an_entry_that_is_no_safe_path_is_left_to_terraform() {
        for (old, new) in [
            ("/a/one", "/../one"),
            ("r.example/a/one", "/a/one"),
            ("\"1.0.0", "\"1/../.."),
        ] {
            assert_eq!(parse(&TWO.replace(old, new)).entries.len(), 1, "{new}");
        }
    }

    proptest! {
        #[test]
        fn a_damaged_file_is_read_and_changed_without_a_panic(
            cut in 0..TWO.len(),
            length in 0..20_usize,
            added in r#"[\[\]{}"\\#/*é\n ]{0,4}"#,
        ) {
            let rest = TWO.get(cut + length..).unwrap_or_default();
            let lock = parse(&format!("{}{added}{rest}", &TWO[..cut]));
            prop_assert!(lock.with(|_| None) == lock);
            lock.with(|entry| Some(entry.checksums.clone()));
        }
    }
}
