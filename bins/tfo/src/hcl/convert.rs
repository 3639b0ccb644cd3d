//! A variable's `type`, which makes sets of lists and fills in optional attributes.

use super::value::{Evaluated, Stop};
use super::{Budget, Expr, Value, constant};

pub(crate) fn convert(value: &Value, kind: &Expr, budget: &Budget) -> Value {
    let converted = budget
        .descend(|| attempt(value, kind, budget).ok())
        .flatten();
    converted
        .filter(|value| budget.spend(value.weight() / 4))
        .unwrap_or(Value::Unknown)
}

/// As `string`, `number` or `bool`. Any other name leaves it as it is.
pub(super) fn to_primitive(value: &Value, name: &str) -> Evaluated {
    match name {
        _ if matches!(value, Value::Null | Value::Unknown) => Ok(value.clone()),
        "string" => value.pattern().map(Value::Text),
        "number" => value.amount().map(Value::number),
        "bool" => value.truth().map(Value::Bool),
        _ => Ok(value.clone()),
    }
}

fn attempt(value: &Value, kind: &Expr, budget: &Budget) -> Evaluated {
    let call = match kind {
        Expr::Name(name) => return to_primitive(value, name),
        Expr::Call(call) if *value != Value::Null || &*call.name == "optional" => call,
        _ => return Ok(value.clone()),
    };
    let each = |kind| {
        Ok(value
            .items()?
            .iter()
            .map(move |item| convert(item, kind, budget)))
    };
    Ok(match (&*call.name, &*call.arguments) {
        ("optional", [kind, default]) if *value == Value::Null => {
            convert(&constant(default, budget), kind, budget)
        }
        ("optional", [kind, ..]) => convert(value, kind, budget),
        ("list", [kind]) => Value::list(each(kind)?),
        ("set", [kind]) => Value::set(each(kind)?),
        ("map", [kind]) => Value::map(
            value
                .members()?
                .iter()
                .map(|(key, member)| (key.clone(), convert(member, kind, budget))),
        ),
        ("tuple", [Expr::Tuple(kinds)]) => Value::list(
            value
                .items()?
                .iter()
                .zip(kinds)
                .map(|(item, kind)| convert(item, kind, budget)),
        ),
        ("object", [Expr::Object(kinds)]) => {
            value.members()?;
            if !budget.spend(64 * kinds.len()) {
                return Err(Stop::Unknown);
            }
            let named = kinds
                .iter()
                .filter_map(|(name, kind)| Some((name.as_text()?, kind)));
            let names: usize = named.clone().map(|(name, _)| name.len()).sum();
            budget.spend(names);
            Value::map(named.map(|(name, kind)| (name, convert(&value.get(name), kind, budget))))
        }
        _ => value.clone(),
    })
}
