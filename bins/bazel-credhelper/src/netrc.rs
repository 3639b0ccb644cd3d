//! Reads the user's `.netrc` file.

use std::path::Path;

use hallpass_core::internal::text;
use hallpass_core::{Context, Error, ErrorKind, Result, Secret, home};

use crate::quoting::quoted;

/// One `machine` entry. A missing login or password is empty.
pub(crate) struct Entry {
    pub(crate) machine: String,
    pub(crate) login: String,
    pub(crate) password: Secret,
    /// The file's path, for messages.
    pub(crate) file: String,
}

#[derive(Default)]
struct Fields {
    machine: String,
    login: Option<String>,
    password: Option<String>,
}

/// The entry for `host`. The error is `NotAuthenticated` if there is none.
pub(crate) fn entry(cx: &Context, host: &str) -> Result<Entry> {
    // Bazel reads `.netrc` on Windows too, and never `_netrc`.
    let named = cx.credential_path("NETRC")?;
    let path = named.or_else(|| Some(home::user(cx)?.join(".netrc")));
    let file = (path.as_ref()).map_or(".netrc".to_owned(), |path| path.display().to_string());
    let text = path.as_deref().map(read).transpose()?;
    let fields = find(&text.flatten().unwrap_or_default(), host).map_err(|line| {
        Error::invalid(
            format!("{file}: line {line} has a stray word in the entry for {host}"),
            "put a value that has spaces in double quotes",
        )
    })?;
    if fields.login.is_none() && fields.password.is_none() {
        return Err(Error::absent(
            format!("{file} has no entry for {host}"),
            format!("add `machine {host} login USER password PASSWORD`"),
        ));
    }
    let mut values = fields.login.iter().chain(&fields.password);
    if values.any(|value| value.contains(char::REPLACEMENT_CHARACTER)) {
        let cause = format!("{file}: the entry for {host} is not UTF-8");
        return Err(Error::invalid(cause, "save the file as UTF-8"));
    }
    Ok(Entry {
        machine: fields.machine,
        login: fields.login.unwrap_or_default(),
        password: Secret::new(fields.password.unwrap_or_default()),
        file,
    })
}

/// Whether there is an entry for `host`, even one that can't be used.
pub(crate) fn has_entry(cx: &Context, host: &str) -> bool {
    entry(cx, host).map_or_else(|error| error.kind() == ErrorKind::Invalid, |_| true)
}

/// Reads the file even if it isn't valid UTF-8, as Bazel does. Otherwise a comment or another
/// host's entry in a legacy encoding would make every entry unusable.
fn read(path: &Path) -> Result<Option<String>> {
    text::read_if_present(path).or_else(|error| {
        let is_small =
            |file: std::fs::Metadata| file.is_file() && file.len() <= text::MAX_BYTES as u64;
        let bytes = path
            .metadata()
            .is_ok_and(is_small)
            .then(|| std::fs::read(path).ok());
        let bytes = bytes.flatten().ok_or(error)?;
        Ok(Some(String::from_utf8_lossy(&bytes).replace("\r\n", "\n")))
    })
}

/// The last entry for `host`, as in Bazel. If it is malformed, the error is the line number. The
/// `default` entry is never used: it would send one password to every host.
fn find(text: &str, host: &str) -> std::result::Result<Fields, usize> {
    let mut entry = Fields::default();
    let (mut is_wanted, mut in_macro) = (false, false);
    // The word whose value comes next, which may be on a later line.
    let mut keyword: Option<String> = None;
    for (index, mut line) in text.split(['\n', '\r']).enumerate() {
        if in_macro {
            in_macro = !line.trim().is_empty();
            continue;
        }
        // A password may start with `#`, so `#` starts a comment only where no value is expected.
        let mut is_first = true;
        while !(line.trim_start().starts_with('#') && (keyword.is_none() || is_first))
            && let Some(word) = next_word(&mut line)
        {
            is_first = false;
            match keyword.take().as_deref() {
                Some("machine") => {
                    is_wanted = word.eq_ignore_ascii_case(host);
                    if is_wanted {
                        entry = Fields {
                            machine: word,
                            ..Fields::default()
                        };
                    }
                }
                Some("login") if is_wanted => entry.login = Some(word),
                Some("password") if is_wanted => entry.password = Some(word),
                Some(_) => {}
                None => match word.as_str() {
                    "machine" | "login" | "password" | "account" | "port" | "protocol" => {
                        keyword = Some(word);
                    }
                    "default" => is_wanted = false,
                    "macdef" => (in_macro, line) = (true, ""),
                    _ if is_wanted => return Err(index + 1),
                    _ => {}
                },
            }
        }
    }
    Ok(entry)
}

/// Takes the next word off `line`.
///
/// Bazel has no quoting, so a quote is an ordinary character, as in `"a"b`. The exception is a
/// value that is wholly in double quotes. As in curl, it may hold spaces, `\"` and `\\`.
fn next_word(line: &mut &str) -> Option<String> {
    let is_space = |c: char| c.is_ascii_whitespace();
    let text = line.trim_ascii_start();
    let whole = quoted(text).filter(|(_, rest)| rest.is_empty() || rest.starts_with(is_space));
    let (word, rest) = whole.unwrap_or_else(|| {
        let (word, rest) = text.split_once(is_space).unwrap_or((text, ""));
        (word.to_owned(), rest)
    });
    *line = rest;
    (!text.is_empty()).then_some(word)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_is_found_however_it_is_laid_out_and_no_other_is() {
        for (text, expected) in [
            ("machine a login u password p", "u:p"),
            ("machine A\r\tpassword\r p\r\tlogin u # mine", "u:p"),
            ("machine a login u password #p", "u:#p"),
            ("machine a login u password\n# a note\np", "u:p"),
            (r#"machine a login u password "p \"q\\""#, r#"u:p "q\"#),
            (r#"machine a login u password "a"b"#, r#"u:"a"b"#),
            ("machine a login u password a\u{a0}b", "u:a\u{a0}b"),
            (r#"machine a login u password "p"#, r#"u:"p"#),
            (
                "machine a login machine password default",
                "machine:default",
            ),
            ("machine a login u account x port 1 password p", "u:p"),
            ("machine a login u password p\nmachine a login v", "v:"),
            ("machine a login u\nmachine b login v password p", "u:"),
            ("machine a login u\ndefault login v password p", "u:"),
            ("machine b odd word\nmachine a login u password p", "u:p"),
            ("macdef x\nmachine a login v\n\nmachine a password p", ":p"),
            ("macdef x\nmachine a login v password p", ":"),
            ("# machine a login u password p", ":"),
            ("machine b.a login u password p", ":"),
            ("default login u password p", ":"),
            ("\nmachine a login u password p q", "line 2"),
        ] {
            let found = match find(text, "a") {
                Ok(Fields {
                    login, password, ..
                }) => [login, password].map(Option::unwrap_or_default).join(":"),
                Err(line) => format!("line {line}"),
            };
            assert_eq!(found, expected, "{text:?}");
        }
    }
}
