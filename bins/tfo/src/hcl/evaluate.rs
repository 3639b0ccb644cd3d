//! Evaluates an expression. Each part of the result is either exactly what Terraform would compute,
//! or unknown. A wrong value would put the modules in the wrong order with no warning.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::syntax::{Call, For, Operator};
use super::unify::unify;
use super::value::{Evaluated, MAX_WEIGHT, Stop, require};
use super::{Budget, Expr, Step, Value, functions};

/// What an expression can refer to.
pub(crate) trait Scope {
    /// Resolves the reference that starts with the name `start`, using as many of `steps` as it
    /// needs. Returns the value and the number of steps used.
    fn resolve(&self, start: &str, steps: &[Step]) -> (Value, usize);

    /// The result of a function that needs the disk, or unknown.
    fn call(&self, _function: &str, _arguments: &[Value]) -> Value {
        Value::Unknown
    }
}

/// Evaluates `expr`. If Terraform would reject it, the result is unknown, and the error is left for
/// Terraform to report.
pub(crate) fn evaluate(expr: &Expr, scope: &dyn Scope, budget: &Budget) -> Value {
    let mut evaluator = Evaluator {
        scope,
        budget,
        bound: Vec::new(),
        doubts: 0,
    };
    evaluator.value(expr).unwrap_or(Value::Unknown)
}

/// Evaluates `expr` with no scope, so that any reference in it is unknown.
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
    /// The loop variables of the enclosing `for` expressions, with their values.
    bound: Vec<(&'a str, Value)>,
    /// Counts the places where Terraform might report an error that we can't see.
    doubts: usize,
}

fn unknown_is_a_value(result: Evaluated) -> Evaluated {
    match result {
        Err(Stop::Unknown) => Ok(Value::Unknown),
        other => other,
    }
}

impl<'a> Evaluator<'a> {
    /// Evaluates `expr`. An unknown result is returned as a value, so the only error is
    /// [`Stop::Invalid`].
    fn value(&mut self, expr: &'a Expr) -> Evaluated {
        let value = self.result(expr)?;
        // In Terraform, an operation on this value could fail with a type error that we can't see.
        self.doubts += usize::from(!value.is_known() || value == Value::Null);
        Ok(value)
    }

    /// Like [`Self::value`], but an unknown or null result doesn't add to `doubts`. It is for a
    /// value that no further operation uses.
    fn result(&mut self, expr: &'a Expr) -> Evaluated {
        let budget = self.budget;
        let computed = budget.descend(|| self.compute(expr));
        unknown_is_a_value(computed.unwrap_or(Err(Stop::Unknown)))
    }

    fn spend(&self, work: usize) -> Evaluated<()> {
        require(self.budget.spend(work))
    }

    fn paid(&self, value: Value) -> Evaluated {
        self.spend(value.weight()).map(|()| value)
    }

    fn values(&mut self, exprs: &'a [Expr]) -> Evaluated<Vec<Value>> {
        exprs.iter().map(|expr| self.value(expr)).collect()
    }

    fn compute(&mut self, expr: &'a Expr) -> Evaluated {
        match expr {
            Expr::Literal(value) => Ok(value.clone()),
            Expr::Template(parts) => self.template(parts),
            Expr::Tuple(items) => self.values(items).and_then(|it| self.paid(Value::list(it))),
            Expr::Object(members) => self.object(members),
            Expr::Name(name) => self.reference(name, &[]),
            Expr::Path(start, steps) => match &**start {
                Expr::Name(name) => self.reference(name, steps),
                other => self.value(other).and_then(|it| self.follow(it, steps)),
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
            require(text.len() <= MAX_WEIGHT)?;
        }
        Ok(Value::text(&text))
    }

    fn key(&mut self, key: &'a Expr) -> Evaluated<Rc<str>> {
        self.value(key).and_then(|key| self.paid(key))?.known_text()
    }

    /// Evaluates an object. If two members have the same key, the later one wins.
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
                Step::Attribute(name) => {
                    let member = value.members().ok().and_then(|all| all.get(&**name));
                    member.cloned().ok_or(Stop::Invalid)?
                }
                Step::Index(index) => {
                    let item = match (self.key(index)?, &value) {
                        (key, Value::List(of)) => of.items.get(Value::Text(key).count()?),
                        (key, other) => other.members().ok().and_then(|all| all.get(&key)),
                    };
                    item.cloned().ok_or(Stop::Invalid)?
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
        self.doubts += usize::from(items.is_empty());
        let budget = self.budget;
        let mapped = items.iter().map(|item| {
            let followed = budget.descend(|| self.follow(item.clone(), steps));
            unknown_is_a_value(followed.ok_or(Stop::Unknown)?)
        });
        let mapped = mapped.collect::<Evaluated<Vec<_>>>()?;
        self.paid(Value::list(mapped))
    }

    fn operation(&mut self, first: &'a Expr, rest: &'a [(Operator, Expr)]) -> Evaluated {
        // A stack of left operands, each with its operator. They wait here while operators of
        // higher precedence to their right are applied.
        let mut waiting: Vec<(Value, Operator)> = Vec::new();
        // Newer versions of Terraform short-circuit `&&` and `||`, and older ones don't. So an
        // error in an operand of theirs makes the result unknown, and not certainly invalid.
        let logic = |(it, _): &&(Operator, _)| matches!(it, Operator::And | Operator::Or);
        let stop = rest
            .iter()
            .find(logic)
            .map_or(Stop::Invalid, |_| Stop::Unknown);
        let mut current = self.value(first).map_err(|_| stop)?;
        for next in rest.iter().map(Some).chain([None]) {
            let is_due = |held: &mut (Value, Operator)| {
                next.is_none_or(|(later, _)| later.precedence() <= held.1.precedence())
            };
            while let Some((left, operator)) = waiting.pop_if(is_due) {
                self.spend((left.weight() + current.weight()) / 8)?;
                current = unknown_is_a_value(operator.apply(&left, &current))?;
                self.doubts += usize::from(current == Value::Unknown);
            }
            if let Some((operator, operand)) = next {
                waiting.push((current, *operator));
                current = self.value(operand).map_err(|_| stop)?;
            }
        }
        Ok(current)
    }

    /// Evaluates `?:`. The type of the result depends on both branches, even on one that isn't
    /// taken and has an error.
    fn conditional(&mut self, [condition, yes, no]: &'a [Expr; 3]) -> Evaluated {
        let truth = self.value(condition)?.truth();
        let mut branches = [yes, no].map(|branch| self.value(branch).unwrap_or(Value::Unknown));
        self.spend(branches.iter().map(Value::weight).sum())?;
        self.doubts += usize::from(truth.is_err() || !branches.iter().all(Value::is_primitive));
        // A literal `null` takes the type of the other branch, and so does `[]` if that branch is a
        // set.
        let is_set = branches.iter().any(|it| matches!(it, Value::Set(_)));
        let adapts = |branch: &Expr| match branch {
            Expr::Tuple(items) => is_set && items.is_empty(),
            other => matches!(other, Expr::Literal(Value::Null)),
        };
        if !adapts(yes) && !adapts(no) {
            branches = unify(&branches)?.try_into().map_err(|_| Stop::Unknown)?;
        }
        if is_set && let Some(empty) = branches.iter_mut().find(|it| **it == Value::list([])) {
            *empty = Value::set([]);
        }
        Ok(match (truth, branches) {
            (Ok(true), [chosen, _]) | (Ok(false), [_, chosen]) => chosen,
            (Err(_), [yes, no]) => yes.or(&no),
        })
    }

    fn repeat(&mut self, each: &'a For) -> Evaluated {
        let entries = self
            .value(&each.collection)?
            .entries()
            .ok_or(Stop::Unknown)?;
        self.doubts += usize::from(entries.is_empty() && each.condition.is_some());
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

    /// The key and value that a `for` makes of one item, unless its condition leaves that out.
    fn one_of(&mut self, each: &'a For) -> Evaluated<Option<(Option<Rc<str>>, Value)>> {
        if let Some(condition) = &each.condition
            && !self.value(condition)?.truth()?
        {
            return Ok(None);
        }
        let key = each.key.as_ref().map(|key| self.key(key)).transpose()?;
        Ok(Some((key, self.value(&each.value)?)))
    }

    /// An expression's value, and whether Terraform is sure to have no error in it.
    fn attempt(&mut self, expr: &'a Expr) -> Evaluated<(Value, bool)> {
        let before = self.doubts;
        let value = self.result(expr)?;
        // A value with an unknown part could be an error in Terraform. That isn't so if the
        // expression only reads the value from a variable or a local.
        let is_held =
            expr.as_reference().is_some() && !matches!(value, Value::Unknown | Value::List(_));
        let is_sure = (value.is_known() || is_held) && self.doubts == before;
        Ok((value, is_sure))
    }

    /// Evaluates `try`. If an argument may or may not fail, the result keeps only what its value
    /// has in common with the later arguments that could be chosen instead.
    fn first_valid(&mut self, attempts: &'a [Expr]) -> Evaluated {
        let mut common: Option<Value> = None;
        for (value, is_sure) in attempts.iter().filter_map(|it| self.attempt(it).ok()) {
            let value = common.map_or(value.clone(), |earlier| earlier.or(&value));
            if is_sure {
                return Ok(value);
            }
            common = Some(value);
        }
        common.ok_or(Stop::Invalid)
    }

    fn call(&mut self, call: &'a Call) -> Evaluated {
        let name = call.name.strip_prefix("core::").unwrap_or(&call.name);
        match (name, &*call.arguments) {
            ("try" | "can", _) if call.spreads => return Err(Stop::Unknown),
            ("try", attempts) => return self.first_valid(attempts),
            ("can", [attempt]) => {
                return match self.attempt(attempt) {
                    Ok((_, is_sure)) => require(is_sure).map(|()| Value::Bool(true)),
                    Err(_) => Ok(Value::Bool(false)),
                };
            }
            _ => {}
        }
        let mut arguments = self.values(&call.arguments)?;
        if let Some(last) = arguments.pop_if(|_| call.spreads) {
            arguments.extend_from_slice(last.items()?);
        }
        let weight: usize = arguments.iter().map(Value::weight).sum();
        require(weight <= 2 * MAX_WEIGHT)?;
        self.doubts += usize::from(functions::may_mismatch(name, &arguments));
        self.spend(weight / 8)?;
        let result = functions::call(name, &arguments, self.budget);
        self.paid(result.unwrap_or_else(|| Ok(self.scope.call(name, &arguments)))?)
    }
}
