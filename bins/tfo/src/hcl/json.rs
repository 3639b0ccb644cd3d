//! Parses HCL's JSON syntax. JSON doesn't tell blocks from attributes, so the blocks we need are listed here.

use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use super::parse::{self, MAX_NODES, Parsed, Parser, SyntaxError};
use super::{Block, Body, Expr, Value};

/// How many labels a `kind` of block has within `parent`, if it is a block.
fn labels(parent: &str, kind: &str) -> Option<usize> {
    match (parent, kind) {
        ("", "resource" | "data" | "ephemeral") | ("check", "data") => Some(2),
        ("", "variable" | "output" | "module" | "provider" | "check")
        | ("terraform", "backend") => Some(1),
        ("", _) | ("terraform", "cloud" | "required_providers") => Some(0),
        _ => None,
    }
}

/// A `.tf.json` file.
pub(crate) fn json_file(text: &str) -> Parsed<Body> {
    let nodes = Cell::new(0);
    body(read(text, &nodes)?, "", &nodes)
}

/// A `.tfvars.json` file, in which no string is a template.
pub(crate) fn json_values(text: &str) -> Parsed<Vec<(String, Expr)>> {
    Ok(members(read(text, &Cell::new(0))?).collect())
}

fn read(text: &str, nodes: &Cell<usize>) -> Parsed<Expr> {
    let mut reader = serde_json::Deserializer::from_str(text);
    let tree = Tree(nodes)
        .deserialize(&mut reader)
        .and_then(|tree| reader.end().map(|()| tree));
    tree.map_err(|error| match nodes.get() > MAX_NODES {
        true => SyntaxError::TooLarge,
        false => SyntaxError::AtLine(error.line()),
    })
}

/// The objects in `expr`, which may be one object or an array of them.
fn objects(expr: Expr) -> Vec<Expr> {
    match expr {
        Expr::Tuple(items) => items.into(),
        Expr::Object(_) => vec![expr],
        _ => Vec::new(),
    }
}

fn members(expr: Expr) -> impl Iterator<Item = (String, Expr)> {
    let members = objects(expr).into_iter().flat_map(|object| match object {
        Expr::Object(members) => members.into(),
        _ => Vec::new(),
    });
    members.filter_map(|(key, value)| {
        Some((key.as_text().filter(|&key| key != "//")?.to_owned(), value))
    })
}

fn body(expr: Expr, kind: &str, nodes: &Cell<usize>) -> Parsed<Body> {
    let mut body = Body::default();
    for (name, mut value) in members(expr) {
        if let Some(count) = labels(kind, &name) {
            blocks(&name, &[], count, value, &mut body.blocks, nodes)?;
            continue;
        }
        match (kind, name.as_str()) {
            ("variable", "type") => value = parse::expression(value.as_text().unwrap_or("any"))?,
            ("variable" | "backend" | "cloud", _) => {}
            _ => parse_templates(&mut value, nodes)?,
        }
        body.attributes.push((name, value));
    }
    Ok(body)
}

fn blocks(
    kind: &str,
    labels: &[String],
    wanted: usize,
    expr: Expr,
    found: &mut Vec<Block>,
    nodes: &Cell<usize>,
) -> Parsed<()> {
    if labels.len() < wanted {
        return members(expr).try_for_each(|(label, inner)| {
            blocks(
                kind,
                &[labels, &[label]].concat(),
                wanted,
                inner,
                found,
                nodes,
            )
        });
    }
    for object in objects(expr) {
        // Each block gets its own copy of the labels, so their size counts towards the node limit.
        nodes.set(
            nodes.get() + 1 + (kind.len() + labels.iter().map(String::len).sum::<usize>()) / 64,
        );
        if nodes.get() > MAX_NODES {
            return Err(SyntaxError::TooLarge);
        }
        found.push(Block {
            kind: kind.to_owned(),
            labels: labels.to_vec(),
            body: body(object, kind, nodes)?,
        });
    }
    Ok(())
}

/// Parses the strings in `expr` as templates. A string that isn't a valid template may be free
/// text, such as a description, so it becomes an unknown value instead of an error.
fn parse_templates(expr: &mut Expr, nodes: &Cell<usize>) -> Parsed<()> {
    match expr {
        Expr::Tuple(items) => items
            .iter_mut()
            .try_for_each(|item| parse_templates(item, nodes)),
        Expr::Object(members) => members
            .iter_mut()
            .flat_map(|(key, value)| [key, value])
            .try_for_each(|part| parse_templates(part, nodes)),
        Expr::Literal(Value::Text(text)) if text.contains('{') => {
            let mut parser = Parser::new(text);
            parser.nodes = nodes.get();
            let template = parser.bare_template();
            nodes.set(parser.nodes);
            *expr = match template {
                Err(SyntaxError::AtLine(_)) => Expr::Literal(Value::Unknown),
                other => other?,
            };
            Ok(())
        }
        _ => Ok(()),
    }
}

/// Deserializes JSON directly into an `Expr`. Unlike `serde_json::Value`, this keeps repeated keys,
/// and it stops as soon as there are too many nodes.
#[derive(Clone, Copy)]
struct Tree<'a>(&'a Cell<usize>);

impl<'de> DeserializeSeed<'de> for Tree<'_> {
    type Value = Expr;

    fn deserialize<D: de::Deserializer<'de>>(self, reader: D) -> Result<Expr, D::Error> {
        self.0.set(self.0.get() + 1);
        if self.0.get() > MAX_NODES {
            return Err(de::Error::custom("too large"));
        }
        reader.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Tree<'_> {
    type Value = Expr;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Expr, E> {
        Ok(Expr::Literal(Value::Null))
    }

    fn visit_bool<E>(self, value: bool) -> Result<Expr, E> {
        Ok(Expr::Literal(Value::Bool(value)))
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<Expr, E> {
        Ok(Expr::Literal(Value::number(value as f64)))
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<Expr, E> {
        Ok(Expr::Literal(Value::number(value as f64)))
    }

    fn visit_f64<E>(self, _: f64) -> Result<Expr, E> {
        Ok(Expr::Literal(Value::Unknown))
    }

    fn visit_str<E>(self, value: &str) -> Result<Expr, E> {
        Ok(Expr::text(value))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Expr, A::Error> {
        let items = std::iter::from_fn(|| items.next_element_seed(self).transpose());
        items.collect::<Result<_, _>>().map(Expr::Tuple)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Expr, A::Error> {
        let members = std::iter::from_fn(|| members.next_entry_seed(self, self).transpose());
        members.collect::<Result<_, _>>().map(Expr::Object)
    }
}
