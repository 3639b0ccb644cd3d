//! The functions that go into the names of states and files. Any other gives an unknown value.

mod collections;
mod text;

use super::convert::to_primitive;
use super::value::{Evaluated, MAX_WEIGHT, Stop};
use super::{Budget, Value, decode};

/// `None` for a function that isn't here, or that doesn't take this many arguments.
pub(super) fn call(name: &str, arguments: &[Value], budget: &Budget) -> Option<Evaluated> {
    let result = text::call(name, arguments, budget).transpose();
    let result = result.or_else(|| collections::call(name, arguments).transpose());
    result.or_else(|| other(name, arguments, budget).transpose())
}

fn other(name: &str, arguments: &[Value], budget: &Budget) -> Evaluated<Option<Value>> {
    Ok(Some(match (name, arguments) {
        ("sensitive" | "nonsensitive" | "ephemeralasnull", [value]) => value.clone(),
        ("tostring" | "tonumber" | "tobool", [value]) => to_primitive(value, &name[2..])?,
        ("jsondecode", [text]) => decode::json(&text.known_text()?, budget)?,
        ("yamldecode", [text]) => decode::yaml(&text.known_text()?, budget)?,
        ("abs", [number]) => Value::number(number.amount()?.abs()),
        ("ceil", [number]) => Value::number(number.amount()?.ceil()),
        ("floor", [number]) => Value::number(number.amount()?.floor()),
        ("min" | "max", numbers) => {
            let numbers = numbers
                .iter()
                .map(Value::amount)
                .collect::<Evaluated<Vec<_>>>()?;
            let pick = if name == "min" { f64::min } else { f64::max };
            Value::number(numbers.into_iter().reduce(pick).ok_or(Stop::Invalid)?)
        }
        _ => return Ok(None),
    }))
}

/// Refuses to start on a result of `count` times `each` bytes, if that is past the bound.
fn room_for(count: usize, each: usize) -> Evaluated<()> {
    (count.saturating_mul(each) <= MAX_WEIGHT)
        .then_some(())
        .ok_or(Stop::Unknown)
}
