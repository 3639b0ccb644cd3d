//! Applies a variable's `type`, which converts values and fills in optional attributes.

use super::unify::{to_primitive, unify_children};
use super::value::{Evaluated, Stop, require};
use super::{Budget, Expr, Value, constant};

pub(crate) fn convert(value: &Value, kind: &Expr, budget: &Budget) -> Value {
    let converted = budget
        .descend(|| attempt(value, kind, budget).ok())
        .flatten();
    let paid = converted.filter(|value| budget.spend(value.weight() / 4));
    paid.unwrap_or(Value::Unknown)
}

fn attempt(value: &Value, kind: &Expr, budget: &Budget) -> Evaluated {
    let call = match kind {
        Expr::Name(name) if matches!(&**name, "list" | "map") => return unify_children(value),
        Expr::Name(name) => return to_primitive(value, name),
        Expr::Call(call) if *value != Value::Null || &*call.name == "optional" => call,
        _ => return Ok(value.clone()),
    };
    let inner = |value: &Value, kind| convert(value, kind, budget);
    Ok(match (&*call.name, &*call.arguments) {
        ("optional", [kind, default]) if *value == Value::Null => {
            inner(&constant(default, budget), kind)
        }
        ("optional", [kind, ..]) => inner(value, kind),
        (name @ ("list" | "set" | "map"), [kind]) => {
            let children = value.children().into_iter().map(|it| inner(&it, kind));
            let mut all = match name {
                "map" => value.members().map(|_| value.with_children(children))?,
                _ => value.items().map(|_| Value::list(children))?,
            };
            let mut has_any = false;
            kind.walk(&mut |part| has_any |= matches!(part, Expr::Name(it) if &**it == "any"));
            if has_any {
                all = unify_children(&all)?;
            }
            if name == "set" {
                Value::set(all.items()?.to_vec())
            } else {
                all
            }
        }
        ("tuple", [Expr::Tuple(kinds)]) => {
            let pairs = value.items()?.iter().zip(kinds);
            Value::list(pairs.map(|(item, kind)| inner(item, kind)))
        }
        ("object", [Expr::Object(kinds)]) => {
            let named = kinds
                .iter()
                .filter_map(|(name, kind)| Some((name.as_text()?, kind)));
            let cost = named.clone().map(|(name, _)| 64 + name.len()).sum();
            require(value.members().is_ok() && budget.spend(cost))?;
            Value::map(named.map(|(name, kind)| (name, inner(&value.get(name), kind))))
        }
        _ => return Err(Stop::Unknown),
    })
}
