//! Deserializes JSON and TOML. An error names the file, the key and what was expected. It never
//! quotes a value, since the value may be a secret.

use std::fmt::Display;

use serde::de::DeserializeOwned;
use serde_path_to_error::Path;

use crate::{Error, Result};

/// Parses JSON. `origin` names where it came from.
pub fn json<T: DeserializeOwned>(text: &str, origin: impl Display) -> Result<T> {
    if text.trim().is_empty() {
        return Err(Error::invalid(
            format!("{origin} is empty"),
            "expected JSON",
        ));
    }
    let not_json = |error: &serde_json::Error| {
        Error::invalid(format!("{origin} is not valid JSON: {error}"), NEXT_STEP)
    };
    let mut reader = serde_json::Deserializer::from_str(text);
    let value = serde_path_to_error::deserialize(&mut reader).map_err(|error| {
        if error.inner().is_data() {
            mismatch(&origin, error.path(), &error.inner().to_string())
        } else {
            not_json(error.inner())
        }
    })?;
    reader.end().map_err(|error| not_json(&error))?;
    Ok(value)
}

/// Deserializes a JSON value that is already parsed.
pub fn json_value<T: DeserializeOwned>(
    value: &serde_json::Value,
    origin: impl Display,
) -> Result<T> {
    serde_path_to_error::deserialize(value)
        .map_err(|error| mismatch(origin, error.path(), &error.inner().to_string()))
}

/// Parses TOML. `origin` names where it came from.
pub fn toml<T: DeserializeOwned>(text: &str, origin: impl Display) -> Result<T> {
    // The error's own `Display` isn't used, because it quotes the offending line.
    let describe = |error: &toml::de::Error| match error.span() {
        Some(span) => {
            let line = text
                .bytes()
                .take(span.start)
                .filter(|&b| b == b'\n')
                .count()
                + 1;
            format!("{} at line {line}", error.message())
        }
        None => error.message().to_owned(),
    };
    let reader = toml::Deserializer::parse(text).map_err(|error| {
        let cause = format!("{origin} is not valid TOML: {}", describe(&error));
        Error::invalid(cause, NEXT_STEP)
    })?;
    serde_path_to_error::deserialize(reader)
        .map_err(|error| mismatch(&origin, error.path(), &describe(error.inner())))
}

/// Refuses a file whose format version is not 1, the only version so far.
pub fn check_version(version: Option<u64>, path: &std::path::Path) -> Result<()> {
    match version {
        None | Some(1) => Ok(()),
        Some(other) => Err(Error::invalid(
            format!(
                "{} has format version {other}, and this release reads version 1",
                path.display()
            ),
            "upgrade Hallpass",
        )),
    }
}

const NEXT_STEP: &str = "correct it and try again";

fn mismatch(origin: impl Display, key: &Path, message: &str) -> Error {
    let message = without_value(message);
    let cause = match key.iter().next() {
        Some(_) => format!("{origin}: `{key}`: {message}"),
        None => format!("{origin}: {message}"),
    };
    Error::invalid(cause, NEXT_STEP)
}

/// Turns serde's `invalid type: string "VALUE", expected X` into `expected X`.
fn without_value(message: &str) -> &str {
    let quotes_value = ["invalid type: ", "invalid value: "]
        .iter()
        .any(|start| message.starts_with(start));
    match message.rfind(", expected ") {
        // The name of our type would mean nothing to the reader.
        Some(at) if quotes_value && message[at..].starts_with(", expected struct ") => {
            "expected keys and values"
        }
        Some(at) if quotes_value => &message[at + 2..],
        _ => message,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, serde::Deserialize)]
    struct Sample {
        #[serde(rename = "port")]
        _port: u16,
    }

    #[test]
    fn errors_name_the_key_and_never_the_value() {
        let errors = [
            json::<Sample>(r#"{"port": "hunter2, expected x"}"#, "f"),
            json::<Sample>(r#""hunter2""#, "f"),
            json::<Sample>(r#"{"port": 1} hunter2"#, "f"),
            toml::<Sample>("\nport = \"hunter2\"", "f"),
            toml::<Sample>("port = \"hunter2", "f"),
        ];
        assert_eq!(
            errors.map(|error| error.unwrap_err().reason().to_owned()),
            [
                "f: `port`: expected u16 at line 1 column 30",
                "f: expected keys and values",
                "f is not valid JSON: trailing characters at line 1 column 13",
                "f: `port`: expected u16 at line 2",
                "f is not valid TOML: invalid basic string, expected `\"` at line 1",
            ]
        );
    }
}
