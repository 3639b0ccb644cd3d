//! Terraform converts values of mixed types to one type: the branches of `?:`, or the items of a
//! `list(any)`. We don't track types, so we keep only what no such conversion can change.

use super::value::{Evaluated, Value, require};

/// Converts `values` to their common type.
pub(super) fn unify(values: &[Value]) -> Evaluated<Vec<Value>> {
    // A null or an unknown value has a type too, but we don't know it.
    let is_open = |value: &Value| matches!(value, Value::Null | Value::Unknown);
    let typed: Vec<_> = values.iter().filter(|value| !is_open(value)).collect();
    let are_primitive = typed.iter().all(|value| value.is_primitive());
    let is_string = |value: &Value| matches!(value, Value::Text(_)) && value.is_known();
    if are_primitive && values.iter().any(is_string) {
        return values.iter().map(|it| to_primitive(it, "string")).collect();
    }
    let is_alike = |value: &&Value| value.is_like(typed[0]);
    require(typed.iter().all(is_alike) || are_primitive && !values.iter().all(Value::is_known))?;
    if are_primitive && values.iter().all(|value| value.is_like(&values[0])) {
        return Ok(values.to_vec());
    }
    let mut inner = values.iter().flat_map(Value::children);
    let may_be_set = [
        typed.len() < values.len(),
        inner.any(|it| may_hold_set(&it)),
    ];
    Ok(values.iter().map(|it| loosen(it, may_be_set)).collect())
}

/// Converts the items or members of a collection to their common type.
pub(super) fn unify_children(collection: &Value) -> Evaluated {
    require(collection.depth() > 0)?;
    Ok(collection.with_children(unify(&collection.children())?))
}

fn may_hold_set(value: &Value) -> bool {
    matches!(value, Value::Set(_) | Value::Null | Value::Unknown)
        || value.children().iter().any(may_hold_set)
}

/// Makes unknown whatever a type conversion could change in `value`. Any number or bool may become
/// a string. A list may become a set, which changes its order. `here` says whether that can happen
/// to `value` itself, and `below` whether it can happen to the values nested in it.
fn loosen(value: &Value, [here, below]: [bool; 2]) -> Value {
    match value {
        Value::Bool(_) | Value::Number(_) => value.pattern().map_or(Value::Unknown, Value::Untyped),
        Value::List(of) if here && !of.items.is_empty() => Value::Unknown,
        Value::Set(_) if here => Value::Unknown,
        _ if value.depth() == 0 => value.clone(),
        _ => value.with_children(value.children().iter().map(|it| loosen(it, [below; 2]))),
    }
}

/// Converts to `string`, `number` or `bool`. Any other type's name leaves the value as it is.
pub(super) fn to_primitive(value: &Value, name: &str) -> Evaluated {
    match name {
        _ if matches!(value, Value::Null | Value::Unknown) => Ok(value.clone()),
        "string" => value.pattern().map(Value::Text),
        "number" => value.amount().map(Value::number),
        "bool" => value.truth().map(Value::Bool),
        _ => Ok(value.clone()),
    }
}
