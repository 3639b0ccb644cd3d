//! Splits a command line from a setting into a program and its arguments.

use crate::context::looks_pasted;
use crate::platform::Platform;
use crate::{Context, Error, Result};

/// Splits `line` by the platform's rules for quoting, and expands nothing. `origin` names the
/// setting in an error.
pub fn split(cx: &Context, line: &str, origin: &str) -> Result<Vec<String>> {
    let words = match cx.platform() {
        Platform::Windows => split_windows(line),
        Platform::Linux | Platform::Macos => shlex::split(line),
    };
    let words = words.unwrap_or_default();
    let problem = match words.first() {
        None => "is empty or has a quote that isn't closed",
        // The usual error would print the credential as the name of a missing program.
        Some(program) if looks_pasted(program) => {
            "is a credential, not the command that prints one"
        }
        Some(_) => return Ok(words),
    };
    Err(Error::invalid(
        format!("{origin} {problem}"),
        "correct the command",
    ))
}

/// Follows the C runtime of Windows: only double quotes group words, and backslashes are literal
/// unless a double quote follows them. It is `None` if a quote isn't closed.
fn split_windows(line: &str) -> Option<Vec<String>> {
    let mut words = Vec::new();
    let mut word: Option<String> = None;
    let mut in_quotes = false;
    let mut backslashes = 0;
    for c in line.chars() {
        match c {
            '"' => {
                // Each pair of backslashes becomes one. An odd one left over escapes the quote.
                let word = word.get_or_insert_default();
                word.truncate(word.len() - backslashes + backslashes / 2);
                match backslashes % 2 {
                    0 => in_quotes = !in_quotes,
                    _ => word.push('"'),
                }
            }
            ' ' | '\t' if !in_quotes => words.extend(word.take()),
            _ => word.get_or_insert_default().push(c),
        }
        backslashes = if c == '\\' { backslashes + 1 } else { 0 };
    }
    words.extend(word);
    (!in_quotes).then_some(words)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split_on(platform: Platform, line: &str) -> Option<String> {
        let cx = Context::from_vars([("", ""); 0]).on_platform(platform);
        split(&cx, line, "x").ok().map(|words| words.join("|"))
    }

    #[test]
    fn windows_keeps_backslashes_and_single_quotes() {
        for (line, expected) in [
            (r"C:\bin\get.exe  it's", Some(r"C:\bin\get.exe|it's")),
            (r#""C:\a b\get" "" x"#, Some(r"C:\a b\get||x")),
            (r#"get \\host\x a\"b"#, Some(r#"get|\\host\x|a"b"#)),
            (r#"get "C:\a b\\" c\\\"d"#, Some(r#"get|C:\a b\|c\"d"#)),
            (r#"get "open"#, None),
            (" ", None),
        ] {
            assert_eq!(split_on(Platform::Windows, line).as_deref(), expected);
        }
    }

    #[test]
    fn unix_quotes_as_a_shell_does() {
        let words = split_on(Platform::Linux, r"get a\ b '$PATH c' *");
        assert_eq!(words.unwrap(), "get|a b|$PATH c|*");
    }
}
