//! A file of the user's, to which lines are added and from which none is taken.

use std::fs::{self, OpenOptions};
use std::io;
use std::path::PathBuf;

use hallpass_core::internal::files;
use hallpass_core::{Error, ErrorKind, Result};

const BOM: &[u8] = "\u{feff}".as_bytes();

/// ExpiringSecret as bytes, so that what is there stays as it was saved.
pub(super) struct Document {
    pub(super) path: PathBuf,
    bytes: Vec<u8>,
    changed: bool,
}

impl Document {
    /// A file that doesn't exist is empty.
    pub(super) fn open(path: PathBuf) -> Result<Self> {
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            read => read.map_err(|error| {
                let cause = format!("can't read {}: {}", path.display(), files::cause(&error));
                Error::new(ErrorKind::Io, cause, "check the path and its permissions")
            })?,
        };
        if bytes.contains(&0) {
            let cause = format!("can't add to {}, which is not UTF-8", path.display());
            return Err(Error::invalid(cause, "save it as UTF-8"));
        }
        Ok(Self {
            path,
            bytes,
            changed: false,
        })
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Adds a paragraph at the end.
    pub(super) fn append(&mut self, lines: &[String]) {
        let mut text = String::new();
        if !self.bytes.is_empty() {
            // The empty line also ends a last line that is continued with a backslash.
            let is_ended = self.bytes.ends_with(b"\n");
            text.push_str(if is_ended { "\n" } else { "\n\n" });
        }
        self.insert(self.bytes.len(), &(text + &lines.join("\n") + "\n"));
    }

    /// Adds a paragraph above a line that starts with `start`, and above its comment. The first
    /// `earlier` such lines are passed.
    pub(super) fn insert_above(&mut self, start: &str, mut earlier: usize, lines: &[String]) {
        let mut offset = if self.bytes.starts_with(BOM) {
            BOM.len()
        } else {
            0
        };
        let mut paragraph = offset;
        for line in self.bytes[offset..].split_inclusive(|&byte| byte == b'\n') {
            let text = line.trim_ascii_start();
            if text.starts_with(start.as_bytes()) {
                let Some(fewer) = earlier.checked_sub(1) else {
                    break;
                };
                earlier = fewer;
            }
            offset += line.len();
            if !text.starts_with(b"#") {
                paragraph = offset;
            }
        }
        self.insert(paragraph, &(lines.join("\n") + "\n\n"));
    }

    fn insert(&mut self, offset: usize, text: &str) {
        let uses_crlf = self.bytes.windows(2).any(|pair| pair == b"\r\n");
        let text = text.replace('\n', if uses_crlf { "\r\n" } else { "\n" });
        self.bytes.splice(offset..offset, text.into_bytes());
        self.changed = true;
    }

    /// Replaces the file whole, through a link and with its permissions. Says whether it changed.
    pub(super) fn save(&self) -> Result<bool> {
        if !self.changed {
            return Ok(false);
        }
        let failed = |error| files::unwritable(&self.path, &error);
        // This refuses a read-only file, and gives a new one the user's usual mode.
        let file = OpenOptions::new()
            .append(true)
            .create(true)
            .open(&self.path);
        let metadata = file.and_then(|file| file.metadata()).map_err(failed)?;
        let real = self.path.canonicalize().map_err(failed)?;
        files::write_unshared(&real, &self.bytes)?;
        fs::set_permissions(&real, metadata.permissions()).map_err(failed)?;
        Ok(true)
    }
}
