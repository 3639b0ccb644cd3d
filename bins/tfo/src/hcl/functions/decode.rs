//! `jsondecode` and `yamldecode`.

use std::collections::HashMap;

use saphyr_parser::{Event, Parser, ScalarStyle};

use crate::hcl::value::{Evaluated, Stop, require};
use crate::hcl::{Budget, Value};

const MAX_NESTING: usize = 64;
/// Limits the size of a document, since both parsers may use many times that much memory.
const MAX_BYTES: usize = 512 << 10;

pub(super) fn json(text: &str, budget: &Budget) -> Evaluated {
    require(text.len() <= 4 * MAX_BYTES && budget.spend(16 * text.len()))?;
    let json = serde_json::from_str(text).map_err(|_| Stop::Unknown)?;
    Ok(Value::from_json(&json))
}

/// Parses YAML. An alias shares its anchor's value instead of copying it, so the usual limits on a
/// value's size and depth also cover nested aliases.
pub(super) fn yaml(text: &str, budget: &Budget) -> Evaluated {
    require(text.len() <= MAX_BYTES && !text.contains(['\u{feff}', '\u{85}', '\u{2028}']))?;
    // `open` is a stack, with an entry for the file and for each unfinished collection. An entry
    // has the collection's anchor id, and the items, or keys and values, that were read so far.
    let (mut open, mut anchors) = (vec![(0, Vec::new())], HashMap::new());
    for event in Parser::new_from_str(text) {
        require(open.len() <= MAX_NESTING && budget.spend(256))?;
        let (anchor, value) = match event.map_err(|_| Stop::Unknown)?.0 {
            Event::SequenceStart(anchor, tag) | Event::MappingStart(anchor, tag) => {
                require(tag.is_none())?;
                open.push((anchor, Vec::new()));
                continue;
            }
            Event::SequenceEnd if let Some((id, items)) = open.pop() => (id, Value::list(items)),
            Event::MappingEnd if let Some((id, all)) = open.pop() => (id, mapping(&all, budget)?),
            Event::Scalar(_, _, anchor, Some(_)) => (anchor, Value::Unknown),
            Event::Scalar(text, ScalarStyle::Plain, anchor, None) => (anchor, plain(&text)),
            Event::Scalar(text, _, anchor, None) => (anchor, Value::text(&text)),
            Event::Alias(anchor) => (0, anchors.get(&anchor).cloned().ok_or(Stop::Unknown)?),
            _ => continue,
        };
        anchors.insert(anchor, value.clone());
        open.last_mut().ok_or(Stop::Unknown)?.1.push(value);
    }
    let documents = open.pop().ok_or(Stop::Unknown)?.1;
    require(documents.len() == 1).map(|()| documents[0].clone())
}

/// `items` holds keys and values in turn. The key `<<` merges another mapping in.
fn mapping(items: &[Value], budget: &Budget) -> Evaluated {
    let mut members = Vec::new();
    for [key, value] in items.as_chunks().0 {
        match key.known_text()? {
            key if &*key != "<<" => members.push((key, value.clone())),
            _ if budget.spend(value.weight()) => members.extend(value.members()?.clone()),
            _ => return Err(Stop::Unknown),
        }
    }
    Ok(Value::map(members))
}

/// A scalar without quotes. Terraform reads YAML 1.1's words for true and false. Whatever may be a
/// timestamp, or a number other than a plain whole one, is unknown.
fn plain(text: &str) -> Value {
    let starts_as_number = text.starts_with(|c: char| c.is_ascii_digit() || "+-.".contains(c));
    let is_numeral = |c: char| c.is_ascii_hexdigit() || "+-._:, xXoOtTzZinINpP".contains(c);
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "true" | "True" | "TRUE" | "y" | "Y" | "yes" | "Yes" | "YES" | "on" | "On" | "ON" => {
            Value::Bool(true)
        }
        "false" | "False" | "FALSE" | "n" | "N" | "no" | "No" | "NO" | "off" | "Off" | "OFF" => {
            Value::Bool(false)
        }
        _ if let Some(number) = Value::text(text)
            .to_number()
            .filter(|n| n.to_string() == text) =>
        {
            Value::number(number)
        }
        _ if starts_as_number && text.chars().all(is_numeral) && text.matches('.').count() < 2 => {
            Value::Unknown
        }
        _ => Value::text(text),
    }
}
