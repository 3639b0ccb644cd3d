//! Double-quoted strings with backslash escapes, as in `.netrc` and in HTTP headers.

/// The contents of the quoted string that `text` starts with, and what follows it.
pub(crate) fn quoted(text: &str) -> Option<(String, &str)> {
    let mut chars = text.strip_prefix('"')?.chars();
    let mut word = String::new();
    loop {
        match chars.next()? {
            '"' => return Some((word, chars.as_str())),
            '\\' => word.push(chars.next()?),
            other => word.push(other),
        }
    }
}
