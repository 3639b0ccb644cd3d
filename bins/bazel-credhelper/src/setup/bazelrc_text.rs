//! Adds lines to the text of `.bazelrc`. It works on bytes, as Bazel does.

use hallpass_core::Result;
use hallpass_core::internal::cli;

use super::document::Document;
use crate::bazelrc::words;

const BOM: &[u8] = "\u{feff}".as_bytes();

/// Converts a file that Bazel can't read: one in UTF-16, or with CR alone as its line end.
pub(super) fn make_readable(file: &mut Document) -> Result<()> {
    let path = file.path.display().to_string();
    if file.bytes.contains(&0) {
        file.bytes = file.text()?.into_bytes();
        cli::say(format_args!(
            "note: {path} is converted to UTF-8, since Bazel can't read UTF-16"
        ));
    }
    if words::has_bare_carriage_return(&String::from_utf8_lossy(&file.bytes)) {
        let mut parts = file.bytes.split(|&byte| byte == b'\r');
        let mut converted = parts.next().unwrap_or_default().to_vec();
        for part in parts {
            converted.push(b'\n');
            converted.extend(part.strip_prefix(b"\n").unwrap_or(part));
        }
        file.bytes = converted;
        cli::say(format_args!(
            "note: {path} is converted to LF line ends, since Bazel doesn't end a line at CR"
        ));
    }
    Ok(())
}

/// Adds a block of lines for `config`. If the file ends with a `try-import`, the block goes above
/// it, so that the user's own imported file can still override it. Otherwise it goes at the end.
pub(super) fn add_paragraph(file: &mut Document, config: &str, lines: &[String]) {
    let bytes = &file.bytes;
    let paragraph = lines.join("\n") + "\n";
    let (offset, text) = match closing_try_import(bytes, config) {
        Some(offset) => (offset, paragraph + "\n"),
        None if bytes.is_empty() => (0, paragraph),
        // If the last line ends in a backslash, the empty line keeps it from joining the new ones.
        None if bytes.ends_with(b"\n") => (bytes.len(), format!("\n{paragraph}")),
        None => (bytes.len(), format!("\n\n{paragraph}")),
    };
    let has_crlf = bytes.windows(2).any(|pair| pair == b"\r\n");
    let text = text.replace('\n', if has_crlf { "\r\n" } else { "\n" });
    file.bytes.splice(offset..offset, text.into_bytes());
}

/// Finds the first `try-import` that isn't followed by an `import` or by a line for `config`, since
/// those could override lines that are inserted above them. Returns the offset of that line, or of
/// the comment just above it.
fn closing_try_import(bytes: &[u8], config: &str) -> Option<usize> {
    let start = if bytes.starts_with(BOM) { BOM.len() } else { 0 };
    let (mut comment_start, mut line_start, mut end) = (start, start, start);
    let mut found = None;
    for part in bytes[start..].split_inclusive(|&byte| byte == b'\n') {
        end += part.len();
        if part.ends_with(b"\\\n") || part.ends_with(b"\\\r\n") {
            continue;
        }
        let line = String::from_utf8_lossy(&bytes[line_start..end]);
        let words = words::lines(&line).concat();
        let first = words.first().map_or("", String::as_str);
        if first.starts_with("try-import") {
            found = found.or(Some(comment_start));
        } else if first == "import" || first.split_once(':').is_some_and(|it| it.1 == config) {
            found = None;
        }
        line_start = end;
        if !line.trim_start().starts_with('#') {
            comment_start = end;
        }
    }
    found
}
