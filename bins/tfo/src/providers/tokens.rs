//! Finds settings in Terraform's CLI config and in lock files.
//!
//! A CLI config is JSON or version 1 of HCL, which the `hcl` module doesn't read, and editing a lock
//! file takes the position of a setting. Words, strings and brackets are enough for both. Any text
//! gives some tokens, since a syntax error is Terraform's to report.

use std::ops::Range;
use std::sync::LazyLock;

use regex_lite::Regex;

/// A comment, or else a token: the inside of a string, a word or a bracket.
static PATTERN: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"#.*|//.*|/\*(?s:.*?)\*/|"((?:[^"\\\n]|\\.)*)"|([\w.-]+|[{}\[\]])"#)
        .expect("the pattern is valid")
});

pub(super) struct Token<'a> {
    pub(super) text: &'a str,
    /// Where it is in the file.
    pub(super) span: Range<usize>,
}

pub(super) fn split(text: &str) -> Vec<Token<'_>> {
    let tokens = PATTERN.captures_iter(text).filter_map(|found| {
        let token = found.get(1).or(found.get(2))?;
        Some(Token {
            text: token.as_str(),
            span: token.range(),
        })
    });
    tokens.collect()
}

/// The token that follows each `name`.
pub(super) fn values<'a>(tokens: &[Token<'a>], name: &str) -> impl Iterator<Item = &'a str> {
    let named = tokens.windows(2).filter(move |pair| pair[0].text == name);
    named.map(|pair| pair[1].text)
}

/// The labels and the body of each block called `name`, up to its closing brace.
pub(super) fn blocks<'t, 'a>(mut tokens: &'t [Token<'a>], name: &str) -> Vec<&'t [Token<'a>]> {
    let mut found = Vec::new();
    while let Some(start) = tokens.iter().position(|token| token.text == name) {
        let (rest, mut depth) = (&tokens[start + 1..], 0);
        let end = rest.iter().position(|token| {
            depth += i32::from(token.text == "{") - i32::from(token.text == "}");
            token.text == "}" && depth <= 0
        });
        let (block, after) = rest.split_at(end.unwrap_or(rest.len()));
        found.push(block);
        tokens = after;
    }
    found
}
