//! From an expression to as much of its value as can be known.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::syntax::{Call, For, Operator};
use super::value::{Evaluated, MAX_WEIGHT, Stop};
use super::{Budget, Expr, Step, Value, functions};

/// What an expression can refer to.
pub(crate) trait Scope {
    /// The value of `start` and some of its first `steps`, and how many of them that took.
    fn resolve(&self, start: &str, steps: &[Step]) -> (Value, usize);

    /// The result of a function that needs the disk, or unknown.
    fn call(&self, _function: &str, _arguments: &[Value]) -> Value {
        Value::Unknown
    }
}

/// A value that Terraform would refuse is unknown too: the error is Terraform's to report.
pub(crate) fn evaluate(expr: &Expr, scope: &dyn Scope, budget: &Budget) -> Value {
    Evaluator {
        scope,
        budget,
        bound: Vec::new(),
    }
    .value(expr)
    .unwrap_or(Value::Unknown)
}

/// The value of an expression that may refer to nothing.
pub(crate) fn constant(expr: &Expr, budget: &Budget) -> Value {
    struct Nothing;
    impl Scope for Nothing {
        fn resolve(&self, _: &str, _: &[Step]) -> (Value, usize) {
            (Value::Unknown, 0)
        }
    }
    evaluate(expr, &Nothing, budget)
}

struct Evaluator<'a> {
    scope: &'a dyn Scope,
    budget: &'a Budget,
    /// The names of the `for` expressions that we are in.
    bound: Vec<(&'a str, Value)>,
}

fn unknown_is_a_value(result: Evaluated) -> Evaluated {
    result.or_else(|stop| {
        if stop == Stop::Unknown {
            Ok(Value::Unknown)
        } else {
            Err(stop)
        }
    })
}

impl<'a> Evaluator<'a> {
    /// Its only error is [`Stop::Invalid`].
    fn value(&mut self, expr: &'a Expr) -> Evaluated {
        let budget = self.budget;
        unknown_is_a_value(
            budget
                .descend(|| self.compute(expr))
                .unwrap_or(Err(Stop::Unknown)),
        )
    }

    fn spend(&self, work: usize) -> Evaluated<()> {
        self.budget.spend(work).then_some(()).ok_or(Stop::Unknown)
    }

    fn paid(&self, value: Value) -> Evaluated {
        self.spend(if value == Value::Unknown {
            0
        } else {
            value.weight()
        })
        .map(|()| value)
    }

    fn values(&mut self, exprs: &'a [Expr]) -> Evaluated<Vec<Value>> {
        exprs.iter().map(|expr| self.value(expr)).collect()
    }

    fn compute(&mut self, expr: &'a Expr) -> Evaluated {
        match expr {
            Expr::Literal(value) => Ok(value.clone()),
            Expr::Template(parts) => self.template(parts),
            Expr::Tuple(items) => self
                .values(items)
                .and_then(|items| self.paid(Value::list(items))),
            Expr::Object(members) => self.object(members),
            Expr::Name(name) => self.reference(name, &[]),
            Expr::Path(start, steps) => match &**start {
                Expr::Name(name) => self.reference(name, steps),
                other => self
                    .value(other)
                    .and_then(|start| self.follow(start, steps)),
            },
            Expr::Call(call) => self.call(call),
            Expr::Not(operand) => Ok(Value::Bool(!self.value(operand)?.truth()?)),
            Expr::Negate(operand) => Ok(Value::number(-self.value(operand)?.amount()?)),
            Expr::Operation(first, rest) => self.operation(first, rest),
            Expr::Conditional(parts) => self.conditional(parts),
            Expr::For(each) => self.repeat(each),
        }
    }

    fn template(&mut self, parts: &'a [Expr]) -> Evaluated {
        let mut text = String::new();
        for part in parts {
            let piece = self.value(part)?.pattern()?;
            self.spend(piece.len())?;
            text += &piece;
            if text.len() > MAX_WEIGHT {
                return Err(Stop::Unknown);
            }
        }
        Ok(Value::text(&text))
    }

    fn key(&mut self, key: &'a Expr) -> Evaluated<Rc<str>> {
        self.value(key).and_then(|key| self.paid(key))?.known_text()
    }

    /// Of two members with one key, the later stays.
    fn object(&mut self, members: &'a [(Expr, Expr)]) -> Evaluated {
        let members = members
            .iter()
            .map(|(key, value)| Ok((self.key(key)?, self.value(value)?)));
        let members = members.collect::<Evaluated<Vec<_>>>()?;
        self.paid(Value::map(members))
    }

    fn reference(&mut self, name: &str, steps: &'a [Step]) -> Evaluated {
        let (start, taken) = match self.bound.iter().rev().find(|(bound, _)| *bound == name) {
            Some((_, value)) => (value.clone(), 0),
            None => self.scope.resolve(name, steps),
        };
        self.follow(start, &steps[taken..])
    }

    fn follow(&mut self, mut value: Value, mut steps: &'a [Step]) -> Evaluated {
        while let Some((step, mut rest)) = steps.split_first() {
            self.spend(8)?;
            value = match step {
                _ if value == Value::Unknown => return Err(Stop::Unknown),
                Step::Attribute(name) => value
                    .members()?
                    .get(&**name)
                    .cloned()
                    .ok_or(Stop::Invalid)?,
                Step::Index(index) => {
                    match (self.value(index).and_then(|key| self.paid(key))?, &value) {
                        (key, Value::List(of)) => {
                            of.items.get(key.count()?).cloned().ok_or(Stop::Invalid)?
                        }
                        (key, map) => map
                            .members()?
                            .get(&key.known_text()?)
                            .cloned()
                            .ok_or(Stop::Invalid)?,
                    }
                }
                Step::Splat | Step::AttributeSplat => {
                    let is_mapped = |next: &&Step| {
                        matches!(step, Step::Splat) || matches!(next, Step::Attribute(_))
                    };
                    let mapped;
                    (mapped, rest) = rest.split_at(rest.iter().take_while(is_mapped).count());
                    self.spend(mapped.len())?;
                    self.splat(&value, mapped)?
                }
            };
            steps = rest;
        }
        Ok(value)
    }

    fn splat(&mut self, value: &Value, steps: &'a [Step]) -> Evaluated {
        let items = match value {
            Value::Null => &[],
            other => other.items().unwrap_or(std::slice::from_ref(other)),
        };
        let budget = self.budget;
        let mapped = items.iter().map(|item| {
            let followed = budget.descend(|| self.follow(item.clone(), steps));
            unknown_is_a_value(followed.ok_or(Stop::Unknown)?)
        });
        let mapped = mapped.collect::<Evaluated<Vec<_>>>()?;
        self.paid(Value::list(mapped))
    }

    fn operation(&mut self, first: &'a Expr, rest: &'a [(Operator, Expr)]) -> Evaluated {
        // Left operands that wait for what binds more tightly on their right.
        let mut waiting: Vec<(Value, Operator)> = Vec::new();
        let mut current = self.value(first)?;
        for next in rest.iter().map(Some).chain([None]) {
            let is_due = |held: &mut (Value, Operator)| {
                next.is_none_or(|(later, _)| later.precedence() <= held.1.precedence())
            };
            while let Some((left, operator)) = waiting.pop_if(is_due) {
                self.spend((left.weight() + current.weight()) / 8)?;
                current = unknown_is_a_value(operator.apply(&left, &current))?;
            }
            if let Some((operator, operand)) = next {
                waiting.push((
                    std::mem::replace(&mut current, self.value(operand)?),
                    *operator,
                ));
            }
        }
        Ok(current)
    }

    fn conditional(&mut self, [condition, yes, no]: &'a [Expr; 3]) -> Evaluated {
        match self.value(condition)?.truth() {
            Ok(truth) => self.value(if truth { yes } else { no }),
            Err(Stop::Invalid) => Err(Stop::Invalid),
            Err(Stop::Unknown) => match (self.value(yes), self.value(no)) {
                (Ok(yes), Ok(no)) => self.spend(yes.weight()).map(|()| yes.or(&no)),
                _ => Err(Stop::Unknown),
            },
        }
    }

    fn repeat(&mut self, each: &'a For) -> Evaluated {
        let collection = self.value(&each.collection)?;
        let entries = collection
            .entries()
            .map_or_else(|| collection.unfit(), Ok)?;
        self.spend(entries.len() * size_of::<(Value, Value)>())?;
        let (mut items, mut groups) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        let outer = self.bound.len();
        for (key, value) in entries {
            self.bound
                .extend(each.key_name.as_deref().map(|name| (name, key)));
            self.bound.push((&each.value_name, value));
            let made = self.one_of(each);
            self.bound.truncate(outer);
            match made? {
                Some((Some(key), value)) => groups.entry(key).or_default().push(value),
                Some((None, value)) => items.push(value),
                None => {}
            }
        }
        if each.key.is_none() {
            return self.paid(Value::list(items));
        }
        let members = groups
            .into_iter()
            .map(|(key, group)| match group.as_slice() {
                _ if each.groups => Ok((key, Value::list(group))),
                [only] => Ok((key, only.clone())),
                _ => Err(Stop::Invalid),
            });
        self.paid(Value::map(members.collect::<Evaluated<Vec<_>>>()?))
    }

    /// The key and value of one round, unless its condition leaves it out.
    fn one_of(&mut self, each: &'a For) -> Evaluated<Option<(Option<Rc<str>>, Value)>> {
        if let Some(condition) = &each.condition
            && !self.value(condition)?.truth()?
        {
            return Ok(None);
        }
        let key = each.key.as_ref().map(|key| self.key(key)).transpose()?;
        Ok(Some((key, self.value(&each.value)?)))
    }

    fn call(&mut self, call: &'a Call) -> Evaluated {
        let name = call.name.strip_prefix("core::").unwrap_or(&call.name);
        match (name, &*call.arguments) {
            ("try", attempts) => {
                return attempts
                    .iter()
                    .find_map(|attempt| self.value(attempt).ok())
                    .ok_or(Stop::Invalid);
            }
            ("can", [attempt]) => {
                return match self.value(attempt) {
                    Ok(value) if !value.is_known() => Err(Stop::Unknown),
                    result => Ok(Value::Bool(result.is_ok())),
                };
            }
            _ => {}
        }
        let mut arguments = self.values(&call.arguments)?;
        if let Some(last) = arguments.pop_if(|_| call.spreads) {
            arguments.extend_from_slice(last.items()?);
        }
        let weight: usize = arguments.iter().map(Value::weight).sum();
        if weight > 2 * MAX_WEIGHT {
            return Err(Stop::Unknown);
        }
        self.spend(weight / 8)?;
        let result = functions::call(name, &arguments, self.budget);
        self.paid(result.unwrap_or_else(|| Ok(self.scope.call(name, &arguments)))?)
    }
}
