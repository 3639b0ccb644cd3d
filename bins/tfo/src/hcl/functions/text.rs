//! Functions of text. Those that only put pieces together keep what is known around a hole.

use regex_lite::{Captures, Regex, RegexBuilder};

use super::super::value::{BASE_WEIGHT, Evaluated, HOLE, Stop, Value};
use super::{Budget, room_for};

pub(super) fn call(name: &str, arguments: &[Value], budget: &Budget) -> Evaluated<Option<Value>> {
    Ok(Some(match (name, arguments) {
        ("lower", [text]) => Value::text(&text.pattern()?.to_lowercase()),
        ("upper", [text]) => Value::text(&text.pattern()?.to_uppercase()),
        ("trimspace", [text]) => Value::text(text.pattern()?.trim()),
        ("chomp", [text]) => Value::text(text.pattern()?.trim_end_matches(['\r', '\n'])),
        ("format", [layout, values @ ..]) => format(&layout.known_text()?, values)?,
        ("formatlist", [layout, values @ ..]) => {
            format_each(&layout.known_text()?, values, budget)?
        }
        ("join", [separator, lists @ ..]) => {
            let lists = lists
                .iter()
                .map(Value::items)
                .collect::<Evaluated<Vec<_>>>()?;
            let pieces = lists
                .into_iter()
                .flatten()
                .map(Value::pattern)
                .collect::<Evaluated<Vec<_>>>()?;
            let separator = separator.pattern()?;
            room_for(pieces.len(), separator.len())?;
            Value::text(&pieces.join(&*separator))
        }
        ("replace", [text, old, new]) => replace(
            &text.pattern()?,
            &old.known_text()?,
            &new.pattern()?,
            budget,
        )?,
        ("substr", [text, start, length]) => {
            let text = text.known_text()?;
            let (start, length) = (start.amount()?, length.amount()?);
            let start = if start < 0.0 {
                start + text.chars().count() as f64
            } else {
                start
            };
            let length = if length < 0.0 {
                usize::MAX
            } else {
                length as usize
            };
            Value::text(
                &text
                    .chars()
                    .skip(start as usize)
                    .take(length)
                    .collect::<String>(),
            )
        }
        ("basename" | "dirname", [path]) => Value::text(&path_part(name, &path.known_text()?)),
        (
            "trim" | "trimprefix" | "trimsuffix" | "startswith" | "endswith" | "strcontains"
            | "split" | "regex" | "regexall",
            [one, other],
        ) => of_two(name, &one.known_text()?, &other.known_text()?, budget)?,
        _ => return Ok(None),
    }))
}

fn of_two(name: &str, one: &str, other: &str, budget: &Budget) -> Evaluated {
    Ok(match name {
        "trim" => room_for(one.len(), other.len())
            .map(|()| Value::text(one.trim_matches(|c| other.contains(c))))?,
        "trimprefix" => Value::text(one.strip_prefix(other).unwrap_or(one)),
        "trimsuffix" => Value::text(one.strip_suffix(other).unwrap_or(one)),
        "startswith" => Value::Bool(one.starts_with(other)),
        "endswith" => Value::Bool(one.ends_with(other)),
        "strcontains" => Value::Bool(one.contains(other)),
        "split" => {
            room_for(other.matches(one).count(), 2 * BASE_WEIGHT)?;
            Value::list(
                other
                    .split(one)
                    .filter(|piece| !one.is_empty() || !piece.is_empty())
                    .map(Value::text),
            )
        }
        _ => {
            let regex = compile(one, other, budget)?;
            let mut matches = regex
                .captures_iter(other)
                .map(|found| groups(&regex, &found));
            if name == "regex" {
                matches.next().ok_or(Stop::Invalid)?
            } else {
                Value::list(matches)
            }
        }
    })
}

fn path_part(name: &str, path: &str) -> String {
    let trimmed = path.trim_end_matches('/');
    match (name, path.rsplit_once('/')) {
        ("basename", _) if path.is_empty() => ".".to_owned(),
        ("basename", _) if trimmed.is_empty() => "/".to_owned(),
        ("basename", _) => trimmed.rsplit('/').next().unwrap_or_default().to_owned(),
        (_, Some((folder, _))) => crate::disk::clean(&format!("{folder}/")),
        (_, None) => ".".to_owned(),
    }
}

/// A search may take the pattern's size times the square of the text's, so both are kept small.
fn compile(pattern: &str, text: &str, budget: &Budget) -> Evaluated<Regex> {
    let cost = pattern
        .len()
        .saturating_mul(text.len())
        .saturating_mul(text.len() / 16 + 1);
    if pattern.len() > 512 || text.len() > 4096 || !budget.spend(cost + (16 << 10)) {
        return Err(Stop::Unknown);
    }
    RegexBuilder::new(pattern)
        .size_limit(16 << 10)
        .build()
        .map_err(|_| Stop::Unknown)
}

fn groups(regex: &Regex, found: &Captures<'_>) -> Value {
    let values = found
        .iter()
        .map(|group| group.map_or(Value::Null, |group| Value::text(group.as_str())));
    if regex.capture_names().flatten().next().is_some() {
        Value::map(
            regex
                .capture_names()
                .zip(values)
                .filter_map(|(name, value)| Some((name?, value))),
        )
    } else if found.len() > 1 {
        Value::list(values.skip(1))
    } else {
        Value::text(&found[0])
    }
}

fn replace(text: &str, old: &str, new: &str, budget: &Budget) -> Evaluated {
    let pattern = old
        .strip_prefix('/')
        .and_then(|rest| rest.strip_suffix('/'));
    // A match could lie partly in a hole, unless it is of one character.
    if text.contains(HOLE) && (pattern.is_some() || old.chars().count() != 1) {
        return Err(Stop::Unknown);
    }
    Ok(Value::text(&match pattern {
        Some(pattern) => {
            room_for(2 * text.len() + 1, new.len())?;
            compile(pattern, text, budget)?
                .replace_all(text, new)
                .into_owned()
        }
        None => room_for(text.matches(old).count(), new.len()).map(|()| text.replace(old, new))?,
    }))
}

/// A verb that we don't know leaves a hole.
fn format(mut layout: &str, values: &[Value]) -> Evaluated {
    let (mut text, mut next) = (String::new(), 0_usize);
    while let Some((before, after)) = layout.split_once('%') {
        text += before;
        let end = after
            .find(|c: char| c.is_ascii_alphabetic() || c == '%')
            .ok_or(Stop::Invalid)?;
        let (mut flags, verb) = (&after[..end], &after[end..=end]);
        layout = &after[end + 1..];
        if verb == "%" {
            text.push('%');
            continue;
        }
        if let Some((rest, place)) = flags
            .strip_suffix(']')
            .and_then(|open| open.split_once('['))
        {
            let place = place
                .parse::<usize>()
                .ok()
                .and_then(|place| place.checked_sub(1));
            (flags, next) = (rest, place.ok_or(Stop::Invalid)?);
        }
        let value = values.get(next).ok_or(Stop::Invalid)?;
        next += 1;
        text += &formatted(value, flags, verb).unwrap_or(HOLE.to_string());
        room_for(text.len(), 1)?;
    }
    Ok(Value::text(&(text + layout)))
}

fn formatted(value: &Value, flags: &str, verb: &str) -> Option<String> {
    let text = match verb {
        "d" => value.count().ok()?.to_string(),
        "s" | "v" | "t" => value.to_pattern()?.to_string(),
        _ => return None,
    };
    if flags.is_empty() {
        return Some(text);
    }
    let width = usize::from(
        flags
            .parse::<u8>()
            .ok()
            .filter(|_| !flags.starts_with('+') && !text.contains(HOLE))?,
    );
    Some(if flags.starts_with('0') {
        format!("{text:0>width$}")
    } else {
        format!("{text:>width$}")
    })
}

fn format_each(layout: &str, values: &[Value], budget: &Budget) -> Evaluated {
    if values.contains(&Value::Unknown) {
        return Err(Stop::Unknown);
    }
    let rows = values
        .iter()
        .find_map(|value| value.items().ok())
        .map_or(1, <[_]>::len);
    let row = |row: usize| {
        let picked = values.iter().map(|value| {
            value
                .items()
                .map_or(Some(value), |items| items.get(row))
                .cloned()
        });
        let text = format(
            layout,
            &picked.collect::<Option<Vec<_>>>().ok_or(Stop::Invalid)?,
        )?;
        budget
            .spend(text.weight() + layout.len() + values.len())
            .then_some(text)
            .ok_or(Stop::Unknown)
    };
    (0..rows)
        .map(row)
        .collect::<Evaluated<Vec<_>>>()
        .map(Value::list)
}
