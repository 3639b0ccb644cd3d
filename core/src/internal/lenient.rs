//! Serde deserializers that accept the variations that people and servers write, such as numbers in
//! quotes. Use them with `#[serde(default, deserialize_with = "...")]`.

use std::fmt::Display;
use std::str::FromStr;

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use crate::Secret;

/// A whole number, also in quotes or as `3600.0`. `null` and `""` are absent.
pub fn optional_u64<'de, D: Deserializer<'de>>(reader: D) -> Result<Option<u64>, D::Error> {
    let digits = match Value::deserialize(reader)? {
        Value::Null => return Ok(None),
        Value::String(text) if text.trim().is_empty() => return Ok(None),
        Value::String(text) => text,
        other => other.to_string(),
    };
    let digits = digits.trim();
    match digits.strip_suffix(".0").unwrap_or(digits).parse() {
        Ok(number) => Ok(Some(number)),
        Err(_) => Err(D::Error::custom("expected a whole number")),
    }
}

/// Like [`optional_u64`], for a number that must be there.
pub fn u64<'de, D: Deserializer<'de>>(reader: D) -> Result<u64, D::Error> {
    optional_u64(reader)?.ok_or_else(|| D::Error::custom("expected a whole number"))
}

/// A boolean, also in quotes.
pub fn bool<'de, D: Deserializer<'de>>(reader: D) -> Result<bool, D::Error> {
    let value = match Value::deserialize(reader)? {
        Value::Bool(value) => Some(value),
        Value::String(text) => text.trim().to_ascii_lowercase().parse().ok(),
        _ => None,
    };
    value.ok_or_else(|| D::Error::custom("expected true or false"))
}

/// Text without the whitespace around it; a whole number reads as its digits. `null` and `""` are
/// absent.
pub fn optional_text<'de, D: Deserializer<'de>>(reader: D) -> Result<Option<String>, D::Error> {
    match Value::deserialize(reader)? {
        Value::Null => Ok(None),
        Value::String(text) => Ok(Some(text.trim().to_owned()).filter(|text| !text.is_empty())),
        Value::Number(number) if number.is_u64() => Ok(Some(number.to_string())),
        _ => Err(D::Error::custom("expected a string")),
    }
}

/// Like [`optional_text`], for text that must be there.
pub fn text<'de, D: Deserializer<'de>>(reader: D) -> Result<String, D::Error> {
    optional_text(reader)?.ok_or_else(|| D::Error::custom("expected a string that isn't empty"))
}

/// Like [`optional_text`], for a secret.
pub fn optional_secret<'de, D: Deserializer<'de>>(reader: D) -> Result<Option<Secret>, D::Error> {
    Ok(optional_text(reader)?.map(Secret::new))
}

/// Like [`text`], for a secret.
pub fn secret<'de, D: Deserializer<'de>>(reader: D) -> Result<Secret, D::Error> {
    text(reader).map(Secret::new)
}

/// Like [`optional_text`], for a type that implements `FromStr`. Its error may quote the value.
pub fn optional_parsed<'de, D, T>(reader: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: Display>,
{
    let parsed = optional_text(reader)?.map(|text| text.parse());
    parsed.transpose().map_err(D::Error::custom)
}

/// Like [`optional_parsed`], for a value that must be there.
pub fn parsed<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
    reader: D,
) -> Result<T, D::Error> {
    text(reader)?.parse().map_err(D::Error::custom)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn numbers_read_the_same_in_quotes() {
        for value in [json!(3600), json!("3600"), json!(" 3600 "), json!(3600.0)] {
            assert_eq!(optional_u64(value).unwrap(), Some(3600));
        }
        for value in [
            json!(-1),
            json!("1h"),
            json!(1.5),
            json!([1]),
            json!("3,600"),
        ] {
            assert!(optional_u64(value).is_err());
        }
    }
}
