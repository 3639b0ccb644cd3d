//! Arithmetic, comparison and logic.

use super::syntax::Operator;
use super::value::{Evaluated, Stop, Value, could_be_equal, require};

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
                // One operand can decide the result even if the other is unknown.
                let settling = self == Self::Or;
                let truths = [left.truth(), right.truth()];
                let is_open = [left, right].contains(&&Value::Unknown);
                let is_settled = truths.contains(&Ok(settling));
                require(truths.iter().all(Result::is_ok) || is_open && is_settled)?;
                Ok(Value::Bool(settling == is_settled))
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
        _ if left.depth() + right.depth() == 0 => {
            match could_be_equal(&left.pattern()?, &right.pattern()?) {
                true => require(left.is_known() && right.is_known()).map(|()| left == right),
                false => Ok(false),
            }
        }
        _ if !left.is_like(right) => Ok(false),
        // In Terraform a list and a tuple with the same items aren't equal. We don't track that
        // difference, so we can only be sure when two collections differ.
        _ => require(left.is_known() && right.is_known() && left != right).map(|()| false),
    }
}
