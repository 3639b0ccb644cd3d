//! The Terraform functions that are commonly used to build the names of states and files. Each
//! returns exactly what Terraform would, or an unknown value.

mod collections;
mod decode;
mod format;
mod text;

use super::unify::to_primitive;
use super::value::{Evaluated, Stop};
use super::{Budget, Value};

/// `None` for a function that isn't here, or that doesn't take this many arguments.
pub(super) fn call(name: &str, arguments: &[Value], budget: &Budget) -> Option<Evaluated> {
    let result = text::call(name, arguments, budget).transpose();
    let result = result.or_else(|| collections::call(name, arguments).transpose());
    result.or_else(|| other(name, arguments, budget).transpose())
}

/// Whether Terraform might reject this call with a type error that our evaluator doesn't detect.
pub(super) fn may_mismatch(name: &str, arguments: &[Value]) -> bool {
    let converts = matches!(
        name,
        "tolist" | "tomap" | "distinct" | "setproduct" | "coalesce"
    );
    converts && arguments.iter().any(|it| it.depth() > 1) || name == "lookup" && arguments.len() > 2
}

fn other(name: &str, arguments: &[Value], budget: &Budget) -> Evaluated<Option<Value>> {
    Ok(Some(match (name, arguments) {
        ("sensitive" | "nonsensitive", [value]) => value.clone(),
        ("tostring" | "tonumber" | "tobool", [value]) => to_primitive(value, &name[2..])?,
        ("jsondecode", [text]) => decode::json(&text.known_text()?, budget)?,
        ("yamldecode", [text]) => decode::yaml(&text.known_text()?, budget)?,
        ("format", [layout, values @ ..]) => format::one(&layout.known_text()?, values)?,
        ("formatlist", [layout, rest @ ..]) => format::each(&layout.known_text()?, rest, budget)?,
        ("abs", [number]) => Value::number(number.amount()?.abs()),
        ("ceil" | "floor", [whole]) => Value::number(whole.amount()?),
        ("min" | "max", numbers) => {
            let numbers: Evaluated<Vec<_>> = numbers.iter().map(Value::amount).collect();
            let pick = if name == "min" { f64::min } else { f64::max };
            Value::number(numbers?.into_iter().reduce(pick).ok_or(Stop::Unknown)?)
        }
        _ => return Ok(None),
    }))
}
