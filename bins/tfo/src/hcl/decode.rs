//! `jsondecode` and `yamldecode`.

use std::collections::HashMap;

use saphyr_parser::{Event, Parser, ScalarStyle};

use super::value::{Evaluated, Stop};
use super::{Budget, Value};

const MAX_NESTING: usize = 64;
/// The parser may hold every token of a document before it gives the first.
const MAX_YAML_BYTES: usize = 512 << 10;

pub(super) fn json(text: &str, budget: &Budget) -> Evaluated {
    if text.len() > 1 << 20 || !budget.spend(16 * text.len()) {
        return Err(Stop::Unknown);
    }
    let json = serde_json::from_str(text).map_err(|_| Stop::Unknown)?;
    Ok(Value::from_json(&json))
}

/// A collection that is being read: its anchor, and its items, or its keys and values in turn.
struct Open(usize, Vec<Value>);

/// An alias shares its anchor's value, so the bounds on a value cover any nest of them.
pub(super) fn yaml(text: &str, budget: &Budget) -> Evaluated {
    if text.len() > MAX_YAML_BYTES {
        return Err(Stop::Unknown);
    }
    let (mut open, mut anchors, mut document) = (Vec::new(), HashMap::new(), Value::Null);
    for event in Parser::new_from_str(text) {
        if open.len() > MAX_NESTING || !budget.spend(256) {
            return Err(Stop::Unknown);
        }
        let (anchor, value) = match event.map_err(|_| Stop::Unknown)?.0 {
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                open.push(Open(anchor, Vec::new()));
                continue;
            }
            end @ (Event::SequenceEnd | Event::MappingEnd) => {
                let Open(anchor, items) = open.pop().ok_or(Stop::Unknown)?;
                (
                    anchor,
                    if end == Event::SequenceEnd {
                        Value::list(items)
                    } else {
                        mapping(&items, budget)?
                    },
                )
            }
            Event::Scalar(_, _, anchor, Some(_)) => (anchor, Value::Unknown),
            Event::Scalar(text, ScalarStyle::Plain, anchor, None) => (anchor, plain(&text)),
            Event::Scalar(text, _, anchor, None) => (anchor, Value::text(&text)),
            Event::Alias(anchor) => (0, anchors.get(&anchor).cloned().ok_or(Stop::Unknown)?),
            _ => continue,
        };
        anchors.insert(anchor, value.clone());
        match open.last_mut() {
            Some(Open(_, items)) => items.push(value),
            None => document = value,
        }
    }
    Ok(document)
}

fn mapping(items: &[Value], budget: &Budget) -> Evaluated {
    let mut members = Vec::new();
    for [key, value] in items.as_chunks().0 {
        match key.known_text().map_err(|_| Stop::Unknown)? {
            key if &*key != "<<" => members.push((key, value.clone())),
            _ if budget.spend(value.weight()) => {
                members.extend(value.members().map_err(|_| Stop::Unknown)?.clone())
            }
            _ => return Err(Stop::Unknown),
        }
    }
    Ok(Value::map(members))
}

/// Terraform reads YAML 1.1's words for true and false. Its dates and odd numbers are left unknown.
fn plain(text: &str) -> Value {
    let digits = text.strip_prefix(['-', '+']).unwrap_or(text);
    let is_numeric = digits.starts_with(|c: char| c.is_ascii_digit());
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "true" | "True" | "TRUE" | "y" | "Y" | "yes" | "Yes" | "YES" | "on" | "On" | "ON" => {
            Value::Bool(true)
        }
        "false" | "False" | "FALSE" | "n" | "N" | "no" | "No" | "NO" | "off" | "Off" | "OFF" => {
            Value::Bool(false)
        }
        _ if !is_numeric => Value::text(text),
        _ if let Ok(number) = text.parse::<f64>() => {
            if number.to_string() == text {
                Value::number(number)
            } else {
                Value::Unknown
            }
        }
        _ if digits.starts_with("0x")
            || digits.starts_with("0o")
            || digits
                .bytes()
                .all(|b| b.is_ascii_digit() || b"_-:TZ ".contains(&b)) =>
        {
            Value::Unknown
        }
        _ => Value::text(text),
    }
}
