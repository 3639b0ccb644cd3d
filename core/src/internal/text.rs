//! Reads all text input, so that every file may be UTF-8 or UTF-16, with or without a byte-order
//! mark, and with either kind of line end.

use std::collections::HashMap;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use super::io_error;
use crate::{Context, Error, ErrorKind, Result, Secret};

/// The most that a config file, a credential file, stdin or a token reply may hold.
pub const MAX_BYTES: usize = 1 << 20;

/// Reads a file of up to 1 MiB.
pub fn read(path: &Path) -> Result<String> {
    read_if_present(path)?.ok_or_else(|| {
        let cause = format!("{} doesn't exist", path.display());
        Error::invalid(cause, "create it or correct the path")
    })
}

/// Like [`read`], but a file that doesn't exist is `None`.
pub fn read_if_present(path: &Path) -> Result<Option<String>> {
    use io::ErrorKind::{NotADirectory, NotFound};
    match File::open(path) {
        Ok(file) => read_from(file, path.display()).map(Some),
        Err(error) if matches!(error.kind(), NotFound | NotADirectory) => Ok(None),
        Err(error) => Err(unreadable(path.display(), &error)),
    }
}

/// The text that each pipe gave when it was first read.
#[derive(Default)]
struct Pipes(Mutex<HashMap<PathBuf, Secret>>);

/// Like [`read`], for a path that is read repeatedly and may be a pipe, such as the shell's
/// `<(...)`. A file is read again each time. A pipe gives the text that it gave the first time.
pub(crate) fn read_file_or_pipe(cx: &Context, path: &Path) -> Result<String> {
    if path.is_file() {
        return read(path);
    }
    let pipes = cx.state::<Pipes>();
    let mut pipes = pipes.0.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(text) = pipes.get(path) {
        return Ok(text.expose().to_owned());
    }
    let text = read(path)?;
    pipes.insert(path.to_owned(), Secret::new(&text));
    Ok(text)
}

/// Reads `reader` to its end, or refuses it as soon as it passes 1 MiB.
pub fn read_from(reader: impl Read, origin: impl Display) -> Result<String> {
    let mut bytes = Vec::with_capacity(4096);
    let mut bounded = reader.take(MAX_BYTES as u64 + 1);
    if let Err(error) = bounded.read_to_end(&mut bytes) {
        return Err(unreadable(origin, &error));
    }
    if bytes.len() > MAX_BYTES {
        let cause = format!("{origin} is larger than 1 MiB");
        return Err(Error::invalid(cause, "check that it is the right input"));
    }
    decode(&bytes, origin)
}

/// Decodes UTF-8 or UTF-16, drops a byte-order mark, and turns CRLF into LF.
pub fn decode(bytes: &[u8], origin: impl Display) -> Result<String> {
    let decoded = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        // Every format that is read here starts with ASCII, so a NUL in the first two bytes means
        // UTF-16.
        [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).ok().map(str::to_owned),
    };
    match decoded {
        Some(text) if !text.contains('\0') => {
            Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n"))
        }
        _ => Err(Error::invalid(
            format!("{origin} is not UTF-8 or UTF-16 text"),
            "save it as UTF-8",
        )),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, []) = bytes.as_chunks::<2>() else {
        return None;
    };
    let units = pairs.iter().copied().map(unit);
    char::decode_utf16(units).map(|c| c.ok()).collect()
}

fn unreadable(origin: impl Display, error: &io::Error) -> Error {
    let cause = format!("can't read {origin}: {}", io_error::cause(error));
    Error::new(ErrorKind::Io, cause, "check the path and its permissions")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn every_way_to_save_a_file_reads_the_same(text in "[{a-z][ -~é日😀\n]{0,40}") {
            for saved in [text.clone(), format!("\u{feff}{text}"), text.replace('\n', "\r\n")] {
                let little = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [little, big, saved.into_bytes()] {
                    prop_assert_eq!(&decode(&bytes, "f").unwrap(), &text);
                }
            }
        }
    }

    #[test]
    fn a_code_page_is_named_and_not_guessed() {
        assert_eq!(
            decode(b"caf\xe9", "f").unwrap_err().to_string(),
            "f is not UTF-8 or UTF-16 text; save it as UTF-8"
        );
    }

    #[test]
    fn endless_input_is_refused_at_the_limit() {
        let error = read_from(io::repeat(b' '), "stdin").unwrap_err();
        assert_eq!(error.reason(), "stdin is larger than 1 MiB");
        let exact = io::repeat(b' ').take(MAX_BYTES as u64);
        assert_eq!(read_from(exact, "stdin").unwrap().len(), MAX_BYTES);
    }
}
