//! Terraform's string functions. A string may have unknown parts, each marked by a `HOLE`
//! character. Functions that only concatenate strings keep the known parts.

use std::rc::Rc;

use regex_lite::{Captures, Regex, RegexBuilder};

use crate::hcl::Budget;
use crate::hcl::value::{BASE_WEIGHT, Evaluated, HOLE, Stop, Value, require, room_for};

pub(super) fn call(name: &str, arguments: &[Value], budget: &Budget) -> Evaluated<Option<Value>> {
    Ok(Some(match (name, arguments) {
        ("lower", [text]) => Value::text(&ascii(text.pattern()?)?.to_lowercase()),
        ("upper", [text]) => Value::text(&ascii(text.pattern()?)?.to_uppercase()),
        ("trimspace", [text]) => Value::text(text.known_text()?.trim()),
        ("chomp", [text]) => Value::text(text.known_text()?.trim_end_matches(['\r', '\n'])),
        ("length", [text @ Value::Text(_)]) => {
            Value::Number(ascii(text.known_text()?)?.len() as f64)
        }
        ("join", [separator, list]) => {
            let pieces: Evaluated<Vec<_>> = list.items()?.iter().map(Value::pattern).collect();
            let separator = separator.pattern()?;
            room_for(list.items()?.len(), separator.len())?;
            Value::text(&pieces?.join(&*separator))
        }
        ("replace", [text, old, new]) => {
            let (text, old, new) = (text.pattern()?, old.known_text()?, new.pattern()?);
            Value::text(&replace(&text, &old, &new, budget)?)
        }
        ("substr", [text, start, length]) => {
            let (text, start) = (ascii(text.known_text()?)?, start.amount()?);
            let length = length.amount()?;
            let from = if start < 0.0 {
                start + text.len() as f64
            } else {
                start
            };
            require(from >= 0.0 && length != 0.0)?;
            let rest = text.get(from as usize..).unwrap_or_default();
            let cut = rest.get(..length as usize).filter(|_| length > 0.0);
            Value::text(cut.unwrap_or(rest))
        }
        ("basename", [path]) => {
            let path = path.known_text()?;
            let last = path.split('/').rfind(|name| !name.is_empty());
            Value::text(last.ok_or(Stop::Unknown)?)
        }
        ("dirname", [path]) => {
            let path = path.known_text()?;
            let folder = path.trim_end_matches(|c| c != '/');
            Value::text(&crate::disk::clean(folder))
        }
        (_, [one, other]) if let (Ok(one), Ok(other)) = (one.known_text(), other.known_text()) => {
            return of_two(name, &one, &other, budget);
        }
        _ => return Ok(None),
    }))
}

/// Accepts only ASCII text with no carriage return. For other text our result could differ from
/// Terraform's, which counts graphemes (CR LF is one) and has its own case tables.
fn ascii(text: Rc<str>) -> Evaluated<Rc<str>> {
    require(text.is_ascii() && !text.contains('\r')).map(|()| text)
}

fn of_two(name: &str, one: &str, other: &str, budget: &Budget) -> Evaluated<Option<Value>> {
    Ok(Some(match name {
        "trim" if room_for(one.len(), other.len()).is_ok() => {
            Value::text(one.trim_matches(|c| other.contains(c)))
        }
        "trimprefix" => Value::text(one.strip_prefix(other).unwrap_or(one)),
        "trimsuffix" => Value::text(one.strip_suffix(other).unwrap_or(one)),
        "startswith" => Value::Bool(one.starts_with(other)),
        "endswith" => Value::Bool(one.ends_with(other)),
        "strcontains" => Value::Bool(one.contains(other)),
        "split" => {
            room_for(other.matches(one).count(), 2 * BASE_WEIGHT)?;
            let pieces = other
                .split(one)
                .filter(|it| !one.is_empty() || !it.is_empty());
            Value::list(pieces.map(Value::text))
        }
        "regex" | "regexall" => {
            let regex = compile(one, other, budget)?;
            let named = regex.capture_names().flatten().count();
            require(named == 0 || named + 1 == regex.captures_len())?;
            let mut matches = regex.captures_iter(other).map(|it| groups(&regex, &it));
            match name {
                "regex" => matches.next().ok_or(Stop::Invalid)?,
                _ => Value::list(matches),
            }
        }
        _ => return Ok(None),
    }))
}

/// Compiles a regular expression to search `text`. A search can take time proportional to the
/// pattern's length times the square of the text's, so both lengths are limited.
fn compile(pattern: &str, text: &str, budget: &Budget) -> Evaluated<Regex> {
    // Go's regex engine, which Terraform uses, rejects these or reads them differently from Rust's.
    const NOT_GO: [&str; 12] = [
        "(?x", "(?R", "(?u", "(?<", "\\u", "\\U", "b{", "\\<", "\\>", "**", "++", "*+",
    ];
    require(pattern.len() <= 512 && text.len() <= 4096 && text.is_ascii() && pattern.is_ascii())?;
    require(!NOT_GO.iter().any(|part| pattern.contains(part)))?;
    require(budget.spend(pattern.len() * text.len() * (text.len() / 16 + 1) + (16 << 10)))?;
    let built = RegexBuilder::new(pattern).size_limit(16 << 10).build();
    built.map_err(|_| Stop::Unknown)
}

/// A match as Terraform gives it: its named groups, else its groups, else its text.
fn groups(regex: &Regex, found: &Captures<'_>) -> Value {
    let texts = found.iter().skip(1);
    let values = texts.map(|it| it.map_or(Value::Null, |group| Value::text(group.as_str())));
    match regex.capture_names().nth(1) {
        None => Value::text(&found[0]),
        Some(None) => Value::list(values),
        Some(Some(_)) => Value::map(regex.capture_names().flatten().zip(values)),
    }
}

fn replace(text: &str, old: &str, new: &str, budget: &Budget) -> Evaluated<String> {
    if let Some(pattern) = old.strip_prefix('/').and_then(|it| it.strip_suffix('/')) {
        require(!text.contains(HOLE) && !new.contains(HOLE) && new.is_ascii())?;
        room_for(2 * text.len() + 1, new.len())?;
        return Ok(compile(pattern, text, budget)?
            .replace_all(text, new)
            .into());
    }
    // A match of more than one character could overlap an unknown part of the text.
    require(!text.contains(HOLE) || old.len() == 1)?;
    room_for(text.matches(old).count(), new.len()).map(|()| text.replace(old, new))
}
