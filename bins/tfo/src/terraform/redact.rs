//! Removes known secrets from Terraform's output.
//!
//! Output is handled in whole lines, and a secret is also known line by line, so it makes no
//! difference where a read ends.

use std::sync::{PoisonError, RwLock};

use hallpass_core::Secret;

const MASK: &str = "[redacted]";
/// A shorter piece of a secret would match ordinary output.
const MIN_PIECE: usize = 4;
/// How Google's access tokens start. A saved plan may hold one that this run never saw.
const TOKEN_START: &str = "ya29.";

#[derive(Default)]
pub(crate) struct Redactor(RwLock<Vec<Secret>>);

impl Redactor {
    pub(crate) fn learn(&self, secret: &Secret) {
        let text = secret.expose();
        // Terraform prints a value as JSON, as HCL, or as a heredoc, and wraps errors at spaces.
        let json = serde_json::Value::from(text).to_string();
        let json = &json[1..json.len() - 1];
        let go_json = json
            .replace('<', "\\u003c")
            .replace('>', "\\u003e")
            .replace('&', "\\u0026");
        let mut forms = vec![text.to_owned(), json.to_owned(), go_json];
        forms.extend(
            forms
                .clone()
                .iter()
                .map(|form| form.replace("${", "$${").replace("%{", "%%{")),
        );

        let mut known = self.0.write().unwrap_or_else(PoisonError::into_inner);
        for form in &forms {
            let lines = form
                .lines()
                .map(str::trim)
                .filter(|line| line.len() >= MIN_PIECE.min(text.len()).max(1));
            for piece in lines.chain(
                form.split_whitespace()
                    .filter(|word| word.len() >= 2 * MIN_PIECE),
            ) {
                if !known.iter().any(|other| other.expose() == piece) {
                    known.push(Secret::new(piece));
                }
            }
        }
        known.sort_by_key(|piece| std::cmp::Reverse(piece.expose().len()));
    }

    pub(crate) fn redact(&self, line: &str) -> String {
        let known = self.0.read().unwrap_or_else(PoisonError::into_inner);
        let mut line = known.iter().fold(line.to_owned(), |line, piece| {
            line.replace(piece.expose(), MASK)
        });
        while let Some(start) = line.find(TOKEN_START) {
            let rest = line[start..]
                .trim_start_matches(|c: char| c.is_ascii_alphanumeric() || "._-".contains(c));
            line.replace_range(start..line.len() - rest.len(), MASK);
        }
        line
    }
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
            ("a line", "a line"),
        ] {
            assert_eq!(redactor.redact(line), expected);
        }
    }
}
