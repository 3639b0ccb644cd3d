//! Arithmetic, comparison and logic.

use super::syntax::Operator;
use super::value::{Evaluated, Stop, Value, could_be_equal};

impl Operator {
    pub(super) fn precedence(self) -> u8 {
        match self {
            Self::Or => 0,
            Self::And => 1,
            Self::Equal | Self::NotEqual => 2,
            Self::Less | Self::AtMost | Self::Greater | Self::AtLeast => 3,
            Self::Add | Self::Subtract => 4,
            Self::Multiply | Self::Divide | Self::Remainder => 5,
        }
    }

    pub(super) fn apply(self, left: &Value, right: &Value) -> Evaluated {
        let numbers = || Ok((left.amount()?, right.amount()?));
        let compare =
            |holds: fn(&f64, &f64) -> bool| numbers().map(|(a, b)| Value::Bool(holds(&a, &b)));
        let compute =
            |result: fn(f64, f64) -> f64| numbers().map(|(a, b)| Value::number(result(a, b)));
        match self {
            Self::Or | Self::And => {
                // One side settles it, whatever the other turns out to be.
                let settling = self == Self::Or;
                match [left.truth(), right.truth()] {
                    sides if sides.contains(&Ok(settling)) => Ok(Value::Bool(settling)),
                    [left, right] => left.and(right).map(Value::Bool),
                }
            }
            Self::Equal => equal(left, right).map(Value::Bool),
            Self::NotEqual => equal(left, right).map(|same| Value::Bool(!same)),
            Self::Less => compare(f64::lt),
            Self::AtMost => compare(f64::le),
            Self::Greater => compare(f64::gt),
            Self::AtLeast => compare(f64::ge),
            Self::Add => compute(|a, b| a + b),
            Self::Subtract => compute(|a, b| a - b),
            Self::Multiply => compute(|a, b| a * b),
            Self::Divide => compute(|a, b| a / b),
            Self::Remainder => compute(|a, b| a % b),
        }
    }
}

pub(super) fn equal(left: &Value, right: &Value) -> Evaluated<bool> {
    match (left, right) {
        (Value::Unknown, _) | (_, Value::Unknown) => Err(Stop::Unknown),
        (Value::Null, other) | (other, Value::Null) => Ok(*other == Value::Null),
        (Value::Text(one), Value::Text(other)) if !could_be_equal(one, other) => Ok(false),
        // Terraform tells a list from a tuple with the same items, and we don't.
        (Value::List(_) | Value::Set(_) | Value::Map(_), _) if left == right => Err(Stop::Unknown),
        _ if left.is_known() && right.is_known() => Ok(left == right),
        _ => Err(Stop::Unknown),
    }
}
