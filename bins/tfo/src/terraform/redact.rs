//! Removes known secrets from Terraform's output.
//!
//! Terraform escapes, indents and wraps values, and may split a provisioner's output at any byte.
//! So substrings of a secret are masked too, and not only the whole secret.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::{PoisonError, RwLock};

use hallpass_core::Secret;

const MASK: &str = "[redacted]";
/// The shortest substring of a secret that is masked. A shorter one would match ordinary output.
const MIN_SUBSTRING: usize = 8;
/// In a secret of several lines, a line that is shorter than this isn't masked.
const MIN_LINE: usize = 4;
/// How Google's access tokens start. A saved plan may hold one that this run never saw.
const TOKEN_START: &str = "ya29.";

/// Holds the substrings of every known secret, grouped by their length.
#[derive(Default)]
pub(crate) struct Redactor(RwLock<BTreeMap<usize, HashSet<Box<[u8]>>>>);

impl Redactor {
    pub(crate) fn learn(&self, secret: &Secret) {
        let text = secret.expose();
        let forms = spellings(text);
        let mut known = self.0.write().unwrap_or_else(PoisonError::into_inner);
        let lines = forms.iter().flat_map(|form| form.lines()).map(str::trim);
        for line in lines.filter(|line| line.len() >= text.trim().len().clamp(1, MIN_LINE)) {
            let length = line.len().min(MIN_SUBSTRING);
            known
                .entry(length)
                .or_default()
                .extend(line.as_bytes().windows(length).map(Box::from));
        }
    }

    /// Takes a whole line, so that a secret isn't missed for being split between two reads.
    pub(crate) fn redact(&self, line: &str) -> String {
        let mut hidden = vec![false; line.len()];
        for (&length, substrings) in self.0.read().unwrap_or_else(PoisonError::into_inner).iter() {
            for (start, window) in line.as_bytes().windows(length).enumerate() {
                if substrings.contains(window) {
                    hidden[start..start + length].fill(true);
                }
            }
        }
        for (start, _) in line.match_indices(TOKEN_START) {
            let token = line[start..]
                .bytes()
                .take_while(|b| b.is_ascii_alphanumeric() || b"._-".contains(b));
            hidden[start..start + token.count()].fill(true);
        }
        hide(line, &hidden)
    }
}

/// `text` with a mask for each run of the bytes that are `hidden`.
pub(crate) fn hide(text: &str, hidden: &[bool]) -> String {
    let mut shown = String::with_capacity(text.len());
    let mut masking = false;
    for (at, character) in text.char_indices() {
        match hidden[at] {
            true if masking => {}
            true => shown.push_str(MASK),
            false => shown.push(character),
        }
        masking = hidden[at];
    }
    shown
}

/// The forms in which `text` may be printed: unchanged, escaped for HCL or JSON, and escaped twice,
/// as for JSON inside a string.
pub(crate) fn spellings(text: &str) -> BTreeSet<String> {
    let mut forms = BTreeSet::from([text.to_owned()]);
    for _ in 0..2 {
        forms.extend(forms.clone().iter().flat_map(|form| quotings(form)));
    }
    forms
}

/// `text` as it stands between the quotes of HCL, of JSON, and of Go's JSON.
fn quotings(text: &str) -> [String; 3] {
    let json = serde_json::Value::from(text).to_string();
    let json = &json[1..json.len() - 1];
    [
        json.replace("${", "$${").replace("%{", "%%{"),
        json.to_owned(),
        json.replace('<', "\\u003c")
            .replace('>', "\\u003e")
            .replace('&', "\\u0026"),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_that_terraform_prints_a_secret_is_masked() {
        let redactor = Redactor::default();
        redactor.learn(&Secret::new("se\"cret${x}<\nsecond line"));
        for (line, expected) in [
            (
                r#"a = "se\"cret$${x}<\nsecond line""#,
                r#"a = "[redacted]""#,
            ),
            (
                r#"{"a":"se\"cret${x}\u003c\nsecond line"}"#,
                r#"{"a":"[redacted]"}"#,
            ),
            ("    se\"cret${x}<", "    [redacted]"),
            ("    second line\n", "    [redacted]\n"),
            (
                "\"ya29.a-b_c.d\" and ya29.e",
                "\"[redacted]\" and [redacted]",
            ),
            ("(local-exec): cret${x}", "(local-exec): [redacted]"),
            (
                r#"a = "{\"a\":\"se\\\"cret$${x}\\u003c\\nsecond line\"}""#,
                r#"a = "{\"a\":\"[redacted]\"}""#,
            ),
            ("a line", "a line"),
        ] {
            assert_eq!(redactor.redact(line), expected);
        }
    }
}
