//! Removes secrets from another program's message before it is shown. Only some of that program's
//! secrets are known, so the rest are recognized by their labels and their shapes.

use crate::Context;
use crate::error::one_line;

const HIDDEN: &str = "[redacted]";
const MAX_CHARS: usize = 300;
/// Shorter values would match ordinary words.
const MIN_SECRET_BYTES: usize = 6;
/// A variable or a field whose name contains one of these is taken to hold a secret.
const SECRET_NAMES: [&str; 6] = [
    "token",
    "secret",
    "passw",
    "key",
    "assertion",
    "authorization",
];
/// The flags that are followed by `USER:PASSWORD` in a `curl` command line.
const LOGIN_FLAGS: [&str; 2] = ["-u", "--user"];

/// Returns `line` with these replaced by `[redacted]`: the `known` secrets, the values of variables
/// that are named like secrets, and words that are labelled or shaped like secrets.
pub fn line<'a>(cx: &Context, line: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let named = cx
        .vars()
        .filter_map(|(name, _)| cx.var(name.to_str().filter(|n| is_secret_name(n))?));
    let mut secrets: Vec<_> = known.into_iter().map(str::to_owned).chain(named).collect();
    secrets.retain(|secret| secret.len() >= MIN_SECRET_BYTES);
    secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
    let line = secrets
        .iter()
        .fold(line.to_owned(), |line, secret| line.replace(secret, HIDDEN));
    by_shape(&one_line(&line)).chars().take(MAX_CHARS).collect()
}

fn is_secret_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    SECRET_NAMES.iter().any(|part| name.contains(part))
}

/// Redacts the words that follow a label such as `password=`, and those that look random.
fn by_shape(line: &str) -> String {
    let is_break = |c: char| c.is_whitespace() || "=:,;&?\"'`(){}<>".contains(c);
    let mut out = String::new();
    // The previous word, and the punctuation and spaces since.
    let (mut label, mut gap) = ("", String::new());
    // The character that ends the secret being skipped, if that can span several words.
    let mut until: Option<char> = None;
    for piece in line.split_inclusive(is_break) {
        let word = piece.trim_end_matches(is_break);
        let after = &piece[word.len()..];
        if !word.is_empty() && until.is_none() {
            let in_url = label.starts_with("//") && gap == ":" && word.contains('@');
            let is_value = is_value_of(label, &gap, word);
            let hide = in_url || is_value || looks_random(word);
            out.push_str(if hide { HIDDEN } else { word });
            let quote = gap.chars().next_back().filter(|c| "\"'".contains(*c));
            until = quote
                .or(LOGIN_FLAGS.contains(&label).then_some(' '))
                .filter(|_| is_value);
            (label, gap) = (word, String::new());
        }
        if until.is_some_and(|end| !after.contains(end)) {
            continue;
        }
        until = None;
        gap.push_str(after);
        out.push_str(after);
    }
    out
}

/// Whether `word` is a secret because of the `label` before it. That holds in `Bearer X`, `--token
/// X`, `token=X` and `"token": "X"`, but not in prose such as `bad token: expired`.
fn is_value_of(label: &str, gap: &str, word: &str) -> bool {
    let is_prose = word.trim_end_matches('.').chars().all(char::is_alphabetic);
    ["bearer", "basic"].contains(&&*label.to_ascii_lowercase())
        || LOGIN_FLAGS.contains(&label)
        || is_secret_name(label)
            && (label.starts_with("--") && gap.starts_with(' ')
                || gap.contains('=')
                || gap.contains(':') && (gap.contains('"') || !is_prose))
}

fn looks_random(word: &str) -> bool {
    let is_random = |run: &str| {
        let has = |class: fn(&u8) -> bool| run.bytes().any(|byte| class(&byte));
        run.len() >= 32
            || run.len() >= 14 && has(u8::is_ascii_digit) && has(u8::is_ascii_alphabetic)
    };
    // AWS secret keys have this form. A path of the same length has a dot, or few capitals.
    let is_base64 = word.len() >= 40
        && word
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"/+".contains(&byte))
        && word.bytes().filter(u8::is_ascii_uppercase).count() >= 8;
    is_base64
        || ["ya29.", "eyJ", "1//", "hvs.", "GOCSPX-", "AKIA", "ASIA"]
            .iter()
            .any(|start| word.starts_with(start))
        || word
            .split(|c: char| !c.is_ascii_alphanumeric())
            .any(is_random)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_go_and_the_reason_stays() {
        let cx = Context::from_vars([("VAULT_TOKEN", "opensesame"), ("HOME", "/home/someone")]);
        for (said, shown) in [
            ("bad token: expired (/home/someone/.vault)", None),
            (
                "403 from https://vault.example:8200/v1/identity/oidc/token",
                None,
            ),
            ("opensesame, or letmein?", Some("*, or *?")),
            ("Authorization: Bearer abc", Some("Authorization: Bearer *")),
            ("got ya29.a0 and eyJh.b.c", Some("got * and *")),
            ("id 9f86d081884c7d659a2f is bad", Some("id * is bad")),
            (
                "GET /x?client_secret=abc&a=b",
                Some("GET /x?client_secret=*&a=b"),
            ),
            (
                r#"{"password": "abc"} key: hunter2"#,
                Some(r#"{"password": "*"} key: *"#),
            ),
            (
                "+ curl -u me:pw https://host",
                Some("+ curl -u * https://host"),
            ),
            (
                "bad: --password abc --quiet",
                Some("bad: --password * --quiet"),
            ),
            (
                "password='one two: three' is bad",
                Some("password='*' is bad"),
            ),
            (
                "key aaaaBBBBaaaa/K7BBBB/aaaaBBBBaaaaBBBBaaaa is bad",
                Some("key * is bad"),
            ),
            ("https://me:pw@host is down", Some("https://me:* is down")),
        ] {
            let expected = shown.map_or(said.to_owned(), |s| s.replace('*', HIDDEN));
            assert_eq!(line(&cx, said, ["letmein"]), expected);
        }
    }
}
