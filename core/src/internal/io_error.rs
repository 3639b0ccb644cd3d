//! Turns I/O errors into messages for the user.

use std::io;
use std::path::Path;

use crate::{Error, ErrorKind};

/// The error for a write to `path` that failed.
pub fn unwritable(path: &Path, error: &io::Error) -> Error {
    Error::new(
        ErrorKind::Io,
        format!("can't write {}: {}", path.display(), cause(error)),
        "check the folder, its permissions and the free space",
    )
}

/// The system's description of `error`, without the error number and whatever follows it.
pub fn cause(error: &io::Error) -> String {
    let text = error.to_string();
    let words = text.split(" (os error ").next().unwrap_or_default();
    words.to_lowercase()
}
