//! Reads the `claims` table of an `[[exchange.jobs]]` entry as a list of conditions.

use std::collections::BTreeMap;

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use crate::policy::admission::{Allowed, Condition, Pattern};

/// A table of claim names, each with a value or a list. TOML reads a dotted name as nested tables,
/// which are joined again here.
pub(super) fn conditions<'de, D: Deserializer<'de>>(reader: D) -> Result<Vec<Condition>, D::Error> {
    let mut conditions = Vec::new();
    for (name, value) in BTreeMap::<String, Value>::deserialize(reader)? {
        collect(name.trim(), &value, &mut conditions).map_err(D::Error::custom)?;
    }
    Ok(conditions)
}

fn collect(name: &str, value: &Value, conditions: &mut Vec<Condition>) -> Result<(), String> {
    let values = match value {
        Value::Object(inner) if !inner.is_empty() => {
            let mut inner = inner.iter();
            return inner
                .try_for_each(|(key, value)| collect(&format!("{name}.{key}"), value, conditions));
        }
        Value::Array(several) => several.as_slice(),
        one => std::slice::from_ref(one),
    };
    let patterns: Option<Vec<_>> = values.iter().map(pattern).collect();
    let patterns = patterns
        .filter(|patterns| !patterns.is_empty())
        .ok_or_else(|| {
            format!(
                "`{name}` needs text, a whole number, a boolean or a list of them, and none empty"
            )
        })?;
    conditions.push(Condition::new(
        name,
        patterns.into_iter().map(Allowed::Pattern),
    ));
    Ok(())
}

fn pattern(value: &Value) -> Option<Pattern> {
    match value {
        Value::String(text) if !text.trim().is_empty() => Some(Pattern::new(text.trim())),
        Value::Number(number) if !number.is_f64() => Some(Pattern::exactly(&number.to_string())),
        Value::Bool(flag) => Some(Pattern::exactly(&flag.to_string())),
        _ => None,
    }
}
