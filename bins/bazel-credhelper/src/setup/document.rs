//! One of the user's files, read into memory, changed there, and saved whole.

use std::fs::{self, OpenOptions};
use std::io;
use std::path::PathBuf;

use hallpass_core::internal::{files, text};
use hallpass_core::{Error, ErrorKind, Result};

const BOM: &str = "\u{feff}";

/// A file that is being edited. Its contents are kept as bytes, so that the existing text keeps its
/// encoding and line ends.
pub(super) struct Document {
    pub(super) path: PathBuf,
    pub(super) bytes: Vec<u8>,
    saved: Vec<u8>,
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
        Ok(Self {
            path,
            saved: bytes.clone(),
            bytes,
        })
    }

    /// The contents as text, with LF line ends and no byte-order mark.
    pub(super) fn text(&self) -> Result<String> {
        text::decode(&self.bytes, self.path.display())
    }

    /// Replaces the contents, keeping the file's encoding, byte-order mark and line ends.
    pub(super) fn set_text(&mut self, text: &str) {
        let utf16: Option<fn(u16) -> [u8; 2]> = match self.saved[..] {
            [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => Some(u16::to_le_bytes),
            [0xfe, 0xff, ..] | [0, ..] => Some(u16::to_be_bytes),
            _ => None,
        };
        let encode = |text: &str| match utf16 {
            Some(to_bytes) => text.encode_utf16().flat_map(to_bytes).collect(),
            None => text.as_bytes().to_vec(),
        };
        let (bom, crlf) = (encode(BOM), encode("\r\n"));
        let has_crlf = self.saved.windows(crlf.len()).any(|bytes| bytes == crlf);
        let start = if self.saved.starts_with(&bom) {
            BOM
        } else {
            ""
        };
        let text = text.replace('\n', if has_crlf { "\r\n" } else { "\n" });
        self.bytes = encode(&format!("{start}{text}"));
    }

    /// Writes the file if it changed, and says whether it did. A symbolic link is followed, and
    /// the file keeps its permissions.
    pub(super) fn save(&self) -> Result<bool> {
        if self.bytes == self.saved {
            return Ok(false);
        }
        let failed = |error| files::unwritable(&self.path, &error);
        // Opening the file first fails if it is read-only, and creates a missing one with the
        // user's default permissions. Those are restored after the write.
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
