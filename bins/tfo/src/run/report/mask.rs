//! Replaces secret values in a report's text.

use std::collections::BTreeSet;

use aho_corasick::AhoCorasick;
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};
use hallpass_core::{Error, Result};
use serde_json::Value;

use crate::terraform::redact;

/// A secret shorter than this is masked only as a whole word, since it would match inside many
/// others.
const LONG: usize = 6;
/// A shorter string isn't taken for a part of a secret, since it may be in one by chance.
const MIN_PART: usize = 8;

/// Every way in which a plan's text may show some part of `value`.
pub(super) fn spellings(value: &Value) -> BTreeSet<String> {
    match value {
        Value::Array(items) => items.iter().flat_map(spellings).collect(),
        Value::Object(members) => {
            // Only long keys are masked. A short key is far more often an attribute's name than a
            // secret.
            let keys = members.keys().filter(|key| key.len() > LONG).cloned();
            keys.chain(members.values().flat_map(spellings)).collect()
        }
        Value::Number(number) => [number.to_string()].into(),
        Value::String(text) => {
            let mut forms = redact::spellings(text);
            // Modules often pass a secret through one of these functions.
            if text.len() >= LONG {
                forms.extend([
                    text.to_uppercase(),
                    text.to_lowercase(),
                    BASE64_STANDARD_NO_PAD.encode(text),
                    form_urlencoded::byte_serialize(text.as_bytes()).collect(),
                ]);
            }
            let lines = forms.iter().flat_map(|form| form.lines()).map(str::trim);
            let mut found: BTreeSet<_> = lines
                .filter(|line| line.contains(char::is_alphanumeric) || line.len() >= 4)
                .map(str::to_owned)
                .collect();
            // Terraform shows a string of JSON as the values within it.
            if text.trim_start().starts_with(['{', '[']) {
                found.extend(spellings(&serde_json::from_str(text).unwrap_or_default()));
            }
            let decoded = BASE64_STANDARD
                .decode(text)
                .ok()
                .and_then(|bytes| String::from_utf8(bytes).ok());
            if let Some(decoded) = decoded.filter(|decoded| decoded.len() >= LONG) {
                found.extend(spellings(&decoded.into()));
            }
            found
        }
        Value::Null | Value::Bool(_) => BTreeSet::new(),
    }
}

fn matcher(texts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<AhoCorasick> {
    AhoCorasick::new(texts).map_err(|_| {
        Error::invalid(
            "the plans have too many sensitive values to mask",
            "plan fewer modules at once",
        )
    })
}

/// The quoted strings in a plan's text. A module may have cut any of them out of a secret, such as
/// the password out of a URL.
pub(super) struct QuotedStrings(AhoCorasick);

impl QuotedStrings {
    pub(super) fn new(text: &str) -> Result<Self> {
        let quoted = (text.lines()).flat_map(|line| line.split('"').skip(1).step_by(2));
        let long: BTreeSet<_> = quoted.filter(|each| each.len() >= MIN_PART).collect();
        matcher(long).map(Self)
    }

    /// The [`spellings`] of `value`, and each of these strings that is a part of one.
    pub(super) fn spellings_and_parts(&self, value: &Value) -> BTreeSet<String> {
        let forms = spellings(value);
        let parts = forms.iter().flat_map(|form| {
            let found = self.0.find_overlapping_iter(form.as_str());
            found.map(move |part| form[part.range()].to_owned())
        });
        parts.chain(forms.iter().cloned()).collect()
    }
}

pub(in crate::run) struct Mask(AhoCorasick);

impl Mask {
    pub(super) fn new(secrets: &BTreeSet<String>) -> Result<Self> {
        matcher(secrets).map(Self)
    }

    pub(super) fn text(&self, text: &str) -> String {
        let in_word = |c: char| c.is_alphanumeric();
        let mut hidden = vec![false; text.len()];
        for found in self.0.find_overlapping_iter(text) {
            if found.len() >= LONG
                || !text[..found.start()].ends_with(in_word)
                    && !text[found.end()..].starts_with(in_word)
            {
                hidden[found.range()].fill(true);
            }
        }
        redact::hide(text, &hidden)
    }

    pub(super) fn would_change(&self, text: &str) -> bool {
        self.text(text) != text
    }

    /// Masks a resource address. Only its quoted keys, as in `a.b["key"]`, can hold a secret.
    pub(super) fn address(&self, address: &str) -> String {
        address
            .split_once('"')
            .map_or(address.to_owned(), |(name, keys)| {
                format!("{name}\"{}", self.text(keys))
            })
    }
}
