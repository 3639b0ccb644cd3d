//! Functions of lists, sets and maps.

use super::super::operators::equal;
use super::super::value::{BASE_WEIGHT, Evaluated, Stop, Value};
use super::room_for;

pub(super) fn call(name: &str, arguments: &[Value]) -> Evaluated<Option<Value>> {
    Ok(Some(match (name, arguments) {
        ("toset" | "tolist" | "tomap", [Value::Null]) => Value::Null,
        ("toset", [list]) => Value::set(list.items()?.to_vec()),
        ("tolist", [list]) => Value::list(list.items()?.to_vec()),
        ("tomap", [map]) => map.members().map(|_| map.clone())?,
        ("length", [value]) => Value::Number(match value {
            Value::Text(_) => value.known_text()?.chars().count(),
            Value::Map(of) => of.items.len(),
            list => list.items()?.len(),
        } as f64),
        ("lookup", [map, key, default @ ..]) => {
            let member = map.members()?.get(&key.known_text()?);
            member.or(default.first()).cloned().ok_or(Stop::Invalid)?
        }
        ("element", [list, index]) => {
            let items = list.items()?;
            let place = index.amount()?.rem_euclid(items.len() as f64);
            items.get(place as usize).cloned().ok_or(Stop::Invalid)?
        }
        ("one", [list]) => match list.items()? {
            [] => Value::Null,
            [only] => only.clone(),
            _ => return Err(Stop::Invalid),
        },
        ("keys", [map]) => Value::list(map.members()?.keys().cloned().map(Value::Text)),
        ("values", [map]) => Value::list(map.members()?.values().cloned()),
        ("merge", maps) => {
            let maps = maps
                .iter()
                .filter(|map| **map != Value::Null)
                .map(Value::members);
            Value::map(
                maps.collect::<Evaluated<Vec<_>>>()?
                    .into_iter()
                    .flat_map(Clone::clone),
            )
        }
        ("zipmap", [keys, values]) => {
            let keys = keys
                .items()?
                .iter()
                .map(Value::known_text)
                .collect::<Evaluated<Vec<_>>>()?;
            Value::map(keys.into_iter().zip(values.items()?.to_vec()))
        }
        ("concat", lists) => Value::list(all_items(lists)?),
        ("setunion", lists) => Value::set(all_items(lists)?),
        ("setsubtract" | "setintersection", [one, other]) => {
            let other = Value::set(other.items()?.to_vec());
            let other = other.items()?;
            let is_kept = |item: &&Value| {
                other.binary_search_by(|it| it.order(item)).is_ok() == (name == "setintersection")
            };
            Value::set(known(one)?.iter().filter(is_kept).cloned())
        }
        ("setproduct", lists) => product(lists)?,
        ("flatten", [list]) => Value::list(flatten(list.items()?)?),
        ("reverse", [list]) => Value::list(list.items()?.iter().rev().cloned()),
        ("sort", [list]) => {
            let mut texts = list
                .items()?
                .iter()
                .map(Value::known_text)
                .collect::<Evaluated<Vec<_>>>()?;
            texts.sort();
            Value::list(texts.into_iter().map(Value::Text))
        }
        ("distinct", [list]) => {
            let mut numbered: Vec<_> = known(list)?.iter().enumerate().collect();
            numbered.sort_by(|a, b| a.1.order(b.1));
            numbered.dedup_by_key(|(_, item)| *item);
            numbered.sort_by_key(|(place, _)| *place);
            Value::list(numbered.into_iter().map(|(_, item)| item.clone()))
        }
        ("slice", [list, start, end]) => Value::list(
            list.items()?
                .get(start.count()?..end.count()?)
                .ok_or(Stop::Invalid)?
                .to_vec(),
        ),
        ("compact", [list]) => {
            let kept = list.items()?.iter().filter_map(|item| {
                is_blank(item)
                    .map(|blank| (!blank).then(|| item.clone()))
                    .transpose()
            });
            Value::list(kept.collect::<Evaluated<Vec<_>>>()?)
        }
        ("coalesce", values) => first(values, |value| is_blank(value).map(|blank| !blank))?
            .1
            .ok_or(Stop::Invalid)?,
        ("coalescelist", lists) => first(lists, |list| Ok(!list.items()?.is_empty()))?
            .1
            .ok_or(Stop::Invalid)?,
        ("contains" | "index", [list, wanted]) => {
            room_for(list.items()?.len(), wanted.weight() / 8)?;
            match first(list.items()?, |item| equal(item, wanted))? {
                (_, found) if name == "contains" => Value::Bool(found.is_some()),
                (place, found) => found
                    .map(|_| Value::Number(place as f64))
                    .ok_or(Stop::Invalid)?,
            }
        }
        ("anytrue", [list]) => Value::Bool(first(list.items()?, Value::truth)?.1.is_some()),
        ("alltrue", [list]) => Value::Bool(
            first(list.items()?, |item| item.truth().map(|truth| !truth))?
                .1
                .is_none(),
        ),
        ("range", [end]) => range(0.0, end.amount()?, None)?,
        ("range", [start, end]) => range(start.amount()?, end.amount()?, None)?,
        ("range", [start, end, step]) => {
            range(start.amount()?, end.amount()?, Some(step.amount()?))?
        }
        _ => return Ok(None),
    }))
}

fn known(list: &Value) -> Evaluated<&[Value]> {
    if list.is_known() {
        list.items()
    } else {
        Err(Stop::Unknown)
    }
}

fn all_items(lists: &[Value]) -> Evaluated<Vec<Value>> {
    Ok(lists
        .iter()
        .map(Value::items)
        .collect::<Evaluated<Vec<_>>>()?
        .concat())
}

fn is_blank(value: &Value) -> Evaluated<bool> {
    Ok(equal(value, &Value::Null)?
        || matches!(value, Value::Text(_)) && equal(value, &Value::text(""))?)
}

/// The first item that passes `test`, and its place.
fn first(
    items: &[Value],
    test: impl Fn(&Value) -> Evaluated<bool>,
) -> Evaluated<(usize, Option<Value>)> {
    for (place, item) in items.iter().enumerate() {
        if test(item)? {
            return Ok((place, Some(item.clone())));
        }
    }
    Ok((items.len(), None))
}

fn flatten(items: &[Value]) -> Evaluated<Vec<Value>> {
    let mut flat = Vec::new();
    for item in items {
        match item {
            Value::Unknown => return Err(Stop::Unknown),
            Value::List(of) | Value::Set(of) => flat.extend(flatten(&of.items)?),
            other => flat.push(other.clone()),
        }
    }
    Ok(flat)
}

fn product(lists: &[Value]) -> Evaluated {
    let mut rows = vec![Vec::new()];
    for list in lists {
        let items = list.items()?;
        room_for(
            rows.len() * items.len(),
            (lists.len() * lists.len() + 4) * BASE_WEIGHT,
        )?;
        let longer = rows.iter().flat_map(|row| {
            items
                .iter()
                .map(move |item| [row, std::slice::from_ref(item)].concat())
        });
        rows = longer.collect();
    }
    room_for(
        rows.len(),
        lists
            .iter()
            .map(|list| list.weight() / list.items().map_or(1, <[_]>::len).max(1))
            .sum(),
    )?;
    let rows = rows.into_iter().map(Value::list);
    Ok(if lists.iter().any(|list| matches!(list, Value::Set(_))) {
        Value::set(rows)
    } else {
        Value::list(rows)
    })
}

/// Terraform makes no more than 1,024 numbers.
fn range(start: f64, end: f64, step: Option<f64>) -> Evaluated {
    let step = step.unwrap_or(if start <= end { 1.0 } else { -1.0 });
    let count = ((end - start) / step).ceil();
    if !(0.0..=1024.0).contains(&count) {
        return Err(Stop::Invalid);
    }
    Ok(Value::list(
        (0..count as u32).map(|n| Value::number(start + f64::from(n) * step)),
    ))
}
