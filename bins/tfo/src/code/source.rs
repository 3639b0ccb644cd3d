//! Decides which files are Terraform code, and reads and parses them.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use hallpass_core::internal::{files, text};
use hallpass_core::{Error, ErrorKind, Result};

use crate::disk::file_name;
use crate::hcl::{self, Body, Expr, SyntaxError};

const MAX_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Dialect {
    Terraform,
    /// It also reads `.tofu` files, each in place of the `.tf` file of the same name.
    OpenTofu,
}

impl Dialect {
    /// Those of one folder's `files` that are code, in the order in which they apply.
    pub(crate) fn code_files(self, files: &[PathBuf]) -> Vec<&PathBuf> {
        let is_read = |path: &&PathBuf| match (self, split(&file_name(path))) {
            (_, None) | (Self::Terraform, Some((_, "tofu", _))) => false,
            (Self::OpenTofu, Some((stem, "tf", json))) => {
                !files.contains(&path.with_file_name(format!("{stem}.tofu{json}")))
            }
            _ => true,
        };
        let mut code: Vec<_> = files.iter().filter(is_read).collect();
        code.sort_by_key(|path| is_override(path));
        code
    }
}

/// Splits the name of a code file: `main.tf.json` gives `main`, `tf` and `.json`.
fn split(name: &str) -> Option<(&str, &str, &str)> {
    let native = name.strip_suffix(".json").unwrap_or(name);
    let (stem, language) = native.rsplit_once('.')?;
    matches!(language, "tf" | "tofu").then_some((stem, language, &name[native.len()..]))
}

fn is_override(path: &Path) -> bool {
    split(&file_name(path))
        .is_some_and(|(stem, ..)| stem == "override" || stem.ends_with("_override"))
}

fn is_json(path: &Path) -> bool {
    path.extension()
        .is_some_and(|extension| extension == "json")
}

/// Reads a file of code or of values, whatever its encoding and line ends.
pub(super) fn read(path: &Path, shown: &Path) -> Result<String> {
    let bytes = read_bytes(path, shown)?;
    // Terraform lets a comment hold any bytes.
    let lossy = |_| {
        String::from_utf8_lossy(&bytes)
            .trim_start_matches('\u{feff}')
            .replace('\0', "\u{fffd}")
            .replace("\r\n", "\n")
    };
    Ok(text::decode(&bytes, shown.display()).unwrap_or_else(lossy))
}

/// Reads a regular file. Anything else is refused: reading a pipe could hang, and would consume
/// data that is meant for Terraform.
pub(super) fn read_bytes(path: &Path, shown: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = std::fs::metadata(path).and_then(|found| match found.is_file() {
        true => File::open(path)?
            .take(MAX_BYTES + 1)
            .read_to_end(&mut bytes),
        false => Err(std::io::Error::other("it is not a plain file")),
    });
    match read {
        Ok(length) if length as u64 <= MAX_BYTES => Ok(bytes),
        Ok(_) => Err(Error::invalid(
            format!("{} is larger than 4 MiB", shown.display()),
            "split it",
        )),
        Err(error) => Err(Error::new(
            ErrorKind::Io,
            format!("can't read {}: {}", shown.display(), files::cause(&error)),
            "check the path and its permissions",
        )),
    }
}

/// Parses a file of code. `shown` is its path as errors give it.
pub(super) fn parse(text: &str, shown: &Path) -> Result<Body> {
    let parsed = if is_json(shown) {
        hcl::json_file(text)
    } else {
        hcl::file(text)
    };
    parsed.map_err(|error| unparsable(&error, shown))
}

/// Parses a var-file or a backend file into its names and values.
pub(super) fn parse_values(text: &str, shown: &Path) -> Result<Vec<(String, Expr)>> {
    let parsed = if is_json(shown) {
        hcl::json_values(text)
    } else {
        hcl::file(text).map(|body| body.attributes)
    };
    parsed.map_err(|error| unparsable(&error, shown))
}

/// The error never quotes the file, which may hold a secret.
fn unparsable(error: &SyntaxError, shown: &Path) -> Error {
    let (why, next_step) = match error {
        SyntaxError::AtLine(line) => (
            format!(" at line {line}"),
            "correct it, or report a bug in tfo if Terraform accepts it",
        ),
        SyntaxError::TooDeep => (
            ": it is nested too deeply for tfo".to_owned(),
            "move the inner part to a local",
        ),
        SyntaxError::TooLarge => (
            ": it has too many expressions for tfo".to_owned(),
            "split it",
        ),
    };
    Error::invalid(format!("can't parse {}{why}", shown.display()), next_step)
}
