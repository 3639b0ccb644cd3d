//! `format` and `formatlist`, with the verbs `%s`, `%d`, `%v` and `%t`.

use crate::hcl::Budget;
use crate::hcl::value::{Evaluated, HOLE, Stop, Value, require, room_for};

pub(super) fn one(mut layout: &str, values: &[Value]) -> Evaluated {
    let (mut text, mut next, mut used) = (String::new(), 0, 0_usize);
    while let Some((before, after)) = layout.split_once('%') {
        text += before;
        if let Some(rest) = after.strip_prefix('%') {
            (text, layout) = (text + "%", rest);
            continue;
        }
        let end = after.find(|c: char| c.is_ascii_alphabetic());
        let (mut width, rest) = after.split_at(end.ok_or(Stop::Unknown)?);
        if let Some((start, place)) = width.strip_suffix(']').and_then(|it| it.split_once('[')) {
            require(matches!(place.as_bytes(), [b'1'..=b'9']))?;
            (width, next) = (start, usize::from(place.as_bytes()[0] - b'1'));
        }
        text += &formatted(values.get(next).ok_or(Stop::Unknown)?, width, &rest[..1])?;
        (layout, next, used) = (&rest[1..], next + 1, used.max(next + 1));
        room_for(text.len(), 1)?;
    }
    require(used == values.len()).map(|()| Value::text(&(text + layout)))
}

fn formatted(value: &Value, width: &str, verb: &str) -> Evaluated<String> {
    let text = match (verb, value) {
        (_, Value::Unknown) => return Ok(HOLE.into()),
        ("s", _) | ("v", Value::Text(_)) => value.pattern()?.to_string(),
        ("t" | "v", _) if width.is_empty() && value.truth().is_ok() => value.truth()?.to_string(),
        // `%v` writes a million and above with an exponent.
        ("d" | "v", _) if verb == "d" || value.count()? < 1_000_000 => value.count()?.to_string(),
        _ => return Err(Stop::Unknown),
    };
    if width.is_empty() {
        return Ok(text);
    }
    require(text.bytes().all(|b| b.is_ascii_graphic()) && !width.starts_with('+'))?;
    let fill = if width.starts_with('0') { "0" } else { " " };
    let width: u8 = width.parse().map_err(|_| Stop::Unknown)?;
    Ok(fill.repeat(usize::from(width).saturating_sub(text.len())) + &text)
}

/// Formats once for each item of the lists among `values`, which must be equally long.
pub(super) fn each(layout: &str, values: &[Value], budget: &Budget) -> Evaluated {
    let mut lengths = values.iter().flat_map(Value::items).map(<[_]>::len);
    let rows = lengths.next().unwrap_or(1);
    require(lengths.all(|length| length == rows) && !values.contains(&Value::Unknown))?;
    let row = |row: usize| {
        let pick = |value: &Value| value.items().map_or(value, |items| &items[row]).clone();
        let text = one(layout, &Vec::from_iter(values.iter().map(pick)))?;
        require(budget.spend(text.weight() + layout.len() + values.len())).map(|()| text)
    };
    let texts: Evaluated<Vec<_>> = (0..rows).map(row).collect();
    texts.map(Value::list)
}
