//! Functions of lists, sets and maps.

use crate::hcl::operators::equal;
use crate::hcl::unify::{to_primitive, unify, unify_children};
use crate::hcl::value::{Evaluated, Stop, Value, require, room_for};

pub(super) fn call(name: &str, arguments: &[Value]) -> Evaluated<Option<Value>> {
    Ok(Some(match (name, arguments) {
        ("toset" | "tolist" | "tomap", [Value::Null]) => Value::Null,
        ("toset", [list]) => Value::set(unify(list.items()?)?),
        ("tolist", [list]) => Value::list(unify(list.items()?)?),
        ("tomap", [map @ Value::Map(_)]) => unify_children(map)?,
        ("length", [all]) if all.depth() > 0 => Value::Number(all.children().len() as f64),
        ("lookup", [map, key]) => map
            .members()?
            .get(&key.known_text()?)
            .cloned()
            .ok_or(Stop::Invalid)?,
        ("lookup", [map, key, default]) => lookup(map, &key.known_text()?, default)?,
        ("element", [Value::List(of), index]) if !of.items.is_empty() => {
            of.items[index.count()? % of.items.len()].clone()
        }
        ("one", [list]) if list.items()?.len() < 2 => list.children().pop().unwrap_or(Value::Null),
        ("keys", [map]) => Value::list(map.members()?.keys().cloned().map(Value::Text)),
        ("values", [map @ Value::Map(_)]) => Value::list(map.children()),
        ("merge", maps) if maps.iter().any(|map| *map != Value::Null) => {
            let maps = maps.iter().filter(|map| **map != Value::Null);
            let maps: Evaluated<Vec<_>> = maps.map(Value::members).collect();
            Value::map(maps?.into_iter().flat_map(Clone::clone))
        }
        ("zipmap", [keys, Value::List(of)]) if keys.items()?.len() == of.items.len() => {
            let keys: Evaluated<Vec<_>> = texts(keys)?.iter().map(Value::known_text).collect();
            Value::map(keys?.into_iter().zip(of.items.clone()))
        }
        ("concat", lists @ [_, ..]) => {
            require(lists.iter().all(|list| matches!(list, Value::List(_))))?;
            // Lists are converted to one type and tuples aren't, and we can't tell them apart.
            Value::list(unify(lists)?.iter().flat_map(Value::children))
        }
        ("setunion" | "setsubtract" | "setintersection", sets) => combine(name, sets)?,
        ("setproduct", [Value::List(one), Value::List(other)]) => {
            room_for(
                one.items.len() + other.items.len(),
                arguments.iter().map(Value::weight).sum(),
            )?;
            let (one, other) = (unify(&one.items)?, unify(&other.items)?);
            let pair = |a: &Value, b: &Value| Value::list([a.clone(), b.clone()]);
            Value::list(
                one.iter()
                    .flat_map(|a| other.iter().map(move |b| pair(a, b))),
            )
        }
        ("flatten", [list]) => Value::list(flatten(list.items()?)?),
        ("reverse", [list]) => Value::list(list.items()?.iter().rev().cloned()),
        ("sort", [list]) => {
            let sorted: Evaluated<Vec<_>> = texts(list)?.iter().map(Value::known_text).collect();
            let mut sorted = sorted?;
            sorted.sort();
            Value::list(sorted.into_iter().map(Value::Text))
        }
        ("distinct", [list]) => {
            let (items, mut kept) = (unify(list.items()?)?, Vec::new());
            room_for(items.len(), list.weight() / 64)?;
            for item in items {
                require(item.is_known())?;
                kept.extend((!kept.contains(&item)).then_some(item));
            }
            Value::list(kept)
        }
        ("slice", [Value::List(of), start, end]) => {
            let slice = of.items.get(start.count()?..end.count()?);
            Value::list(slice.ok_or(Stop::Unknown)?.to_vec())
        }
        ("compact", [list]) => {
            let items = texts(list)?;
            let kept = tested(&items, is_filled)?.into_iter().zip(items);
            Value::list(kept.filter_map(|(is_kept, item)| is_kept.then_some(item)))
        }
        ("coalesce", values) => {
            let mut values = unify(values)?.into_iter();
            let first = values.find(|value| is_filled(value) != Ok(false));
            first
                .filter(|it| is_filled(it).is_ok())
                .ok_or(Stop::Unknown)?
        }
        ("coalescelist", lists) if lists.iter().all(|it| matches!(it, Value::List(_))) => {
            let first = lists.iter().find(|list| !list.children().is_empty());
            first.cloned().ok_or(Stop::Invalid)?
        }
        ("contains" | "index", [list, wanted]) if wanted.is_primitive() => {
            room_for(list.items()?.len(), wanted.weight() / 8)?;
            let is_equal = tested(list.items()?, |item| equal(item, wanted))?;
            match (name, is_equal.iter().position(|&is_equal| is_equal), list) {
                ("contains", place, _) => Value::Bool(place.is_some()),
                (_, Some(place), Value::List(_)) => Value::Number(place as f64),
                _ => return Err(Stop::Invalid),
            }
        }
        ("anytrue", [list]) => Value::Bool(tested(list.items()?, Value::truth)?.contains(&true)),
        ("alltrue", [list]) => Value::Bool(!tested(list.items()?, Value::truth)?.contains(&false)),
        ("range", [end]) => range(0.0, end.amount()?, 1.0)?,
        ("range", [start, end]) => range(start.amount()?, end.amount()?, 1.0)?,
        ("range", [start, end, step]) => range(start.amount()?, end.amount()?, step.amount()?)?,
        _ => return Ok(None),
    }))
}

fn tested(items: &[Value], test: impl Fn(&Value) -> Evaluated<bool>) -> Evaluated<Vec<bool>> {
    items.iter().map(test).collect()
}

/// A list's items as strings or nulls.
fn texts(list: &Value) -> Evaluated<Vec<Value>> {
    let items = list.items()?.iter();
    items.map(|item| to_primitive(item, "string")).collect()
}

/// Whether a value is neither null nor an empty string.
fn is_filled(value: &Value) -> Evaluated<bool> {
    Ok(!equal(value, &Value::Null)? && !equal(value, &Value::text(""))?)
}

/// Terraform converts the default to the type of a map's members, but not of an object's.
fn lookup(map: &Value, key: &str, default: &Value) -> Evaluated {
    let mut known = map.children();
    known.retain(|member| member.is_known() && *member != Value::Null);
    let is_object = known.iter().any(|member| !member.is_like(&known[0]));
    let fits = known
        .first()
        .is_some_and(|it| it.is_primitive() && it.is_like(default));
    match (map.members()?.get(key), default) {
        (Some(member), _) => Ok(member.clone()),
        _ if is_object || fits => Ok(default.clone()),
        (_, Value::Text(text)) if text.parse::<f64>().is_ok() => Err(Stop::Unknown),
        (_, Value::Text(text)) if default.truth().is_ok() => Ok(Value::Untyped(text.clone())),
        _ if default.children().is_empty() => Ok(unify(&[default.clone(), Value::Null])?.remove(0)),
        _ => Err(Stop::Unknown),
    }
}

/// The union, difference or intersection of sets of strings.
fn combine(name: &str, sets: &[Value]) -> Evaluated {
    let is_text = |item: &Value| matches!(item, Value::Text(_)) && item.is_known();
    let sets = sets
        .iter()
        .map(Value::items)
        .collect::<Evaluated<Vec<_>>>()?;
    let all = sets.concat();
    require(all.iter().all(is_text) && (sets.len() == 2 || name == "setunion" && !all.is_empty()))?;
    if name == "setunion" {
        return Ok(Value::set(all));
    }
    room_for(sets[0].len(), sets[1].len())?;
    let is_kept = |item: &&Value| sets[1].contains(item) == (name == "setintersection");
    Ok(Value::set(sets[0].iter().filter(is_kept).cloned()))
}

fn flatten(items: &[Value]) -> Evaluated<Vec<Value>> {
    let mut flat = Vec::new();
    for item in items {
        match item {
            Value::Unknown | Value::Null => return Err(Stop::Unknown),
            Value::List(of) | Value::Set(of) => flat.extend(flatten(&of.items)?),
            other => flat.push(other.clone()),
        }
    }
    Ok(flat)
}

/// Terraform makes no more than 1,024 numbers.
fn range(start: f64, end: f64, step: f64) -> Evaluated {
    let steps = (end - start) / step;
    require((0.0..=1024.0).contains(&steps))?;
    let numbers = (0..steps.ceil() as u32).map(|n| start + f64::from(n) * step);
    Ok(Value::list(numbers.map(Value::number)))
}
