//! The syntax tree for both native and JSON files. Chains of operators and of steps are flat, so that only
//! nesting, which is bounded, makes it deep.

use super::Value;

#[derive(Debug, Default)]
pub(crate) struct Body {
    pub(crate) attributes: Vec<(String, Expr)>,
    pub(crate) blocks: Vec<Block>,
}

#[derive(Debug)]
pub(crate) struct Block {
    pub(crate) kind: String,
    pub(crate) labels: Vec<String>,
    pub(crate) body: Body,
}

#[derive(Debug)]
pub(crate) enum Expr {
    Literal(Value),
    /// Parts that are joined as text.
    Template(Box<[Expr]>),
    Tuple(Box<[Expr]>),
    Object(Box<[(Expr, Expr)]>),
    Name(Box<str>),
    Path(Box<Expr>, Box<[Step]>),
    Call(Box<Call>),
    Not(Box<Expr>),
    Negate(Box<Expr>),
    /// Operands and operators as written, before precedence is applied.
    Operation(Box<Expr>, Box<[(Operator, Expr)]>),
    /// The condition, then each branch.
    Conditional(Box<[Expr; 3]>),
    For(Box<For>),
}

#[derive(Debug)]
pub(crate) enum Step {
    Attribute(Box<str>),
    Index(Expr),
    /// `[*]`, which applies all later steps to each item.
    Splat,
    /// `.*`, which applies only the attribute steps that follow it to each item.
    AttributeSplat,
}

#[derive(Debug)]
pub(crate) struct Call {
    pub(crate) name: Box<str>,
    pub(crate) arguments: Box<[Expr]>,
    /// Whether the last argument is followed by `...`.
    pub(crate) spreads: bool,
}

#[derive(Debug)]
pub(crate) struct For {
    pub(super) key_name: Option<Box<str>>,
    pub(super) value_name: Box<str>,
    pub(super) collection: Expr,
    /// Present when it makes an object.
    pub(super) key: Option<Expr>,
    pub(super) value: Expr,
    pub(super) groups: bool,
    pub(super) condition: Option<Expr>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Operator {
    Or,
    And,
    Equal,
    NotEqual,
    Less,
    AtMost,
    Greater,
    AtLeast,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

impl Body {
    pub(crate) fn get(&self, name: &str) -> Option<&Expr> {
        let named = self.attributes.iter().rev().find(|(key, _)| key == name);
        named.map(|(_, expr)| expr)
    }

    /// Every attribute's expression, those of nested blocks included.
    pub(crate) fn expressions(&self) -> Vec<&Expr> {
        let (mut found, mut pending) = (Vec::new(), vec![self]);
        while let Some(body) = pending.pop() {
            found.extend(body.attributes.iter().map(|(_, expr)| expr));
            pending.extend(body.blocks.iter().map(|block| &block.body));
        }
        found
    }
}

impl Expr {
    pub(super) fn text(text: &str) -> Self {
        Self::Literal(Value::text(text))
    }

    pub(super) fn call(name: &str, arguments: impl Into<Box<[Self]>>) -> Self {
        Self::Call(Box::new(Call {
            name: name.into(),
            arguments: arguments.into(),
            spreads: false,
        }))
    }

    /// The text of a string that has no interpolation.
    pub(crate) fn as_text(&self) -> Option<&str> {
        match self {
            Self::Literal(Value::Text(text)) => Some(text),
            _ => None,
        }
    }

    /// For `a.b[c]`, the name `a` and the steps from it.
    pub(crate) fn as_reference(&self) -> Option<(&str, &[Step])> {
        match self {
            Self::Path(start, steps) if let Self::Name(name) = &**start => Some((name, steps)),
            _ => None,
        }
    }

    /// Visits this expression and all within it.
    pub(crate) fn walk<'a>(&'a self, visit: &mut dyn FnMut(&'a Self)) {
        visit(self);
        let mut inner = |expr: &'a Self| expr.walk(visit);
        match self {
            Self::Literal(_) | Self::Name(_) => {}
            Self::Template(items) | Self::Tuple(items) => items.iter().for_each(inner),
            Self::Object(members) => members
                .iter()
                .flat_map(|(key, value)| [key, value])
                .for_each(inner),
            Self::Path(start, steps) => {
                inner(start);
                for step in steps {
                    if let Step::Index(index) = step {
                        inner(index);
                    }
                }
            }
            Self::Call(call) => call.arguments.iter().for_each(inner),
            Self::Not(operand) | Self::Negate(operand) => inner(operand),
            Self::Operation(first, rest) => {
                inner(first);
                rest.iter().for_each(|(_, operand)| inner(operand));
            }
            Self::Conditional(parts) => parts.iter().for_each(inner),
            Self::For(each) => {
                let optional = each.key.iter().chain(&each.condition);
                [&each.collection, &each.value]
                    .into_iter()
                    .chain(optional)
                    .for_each(inner);
            }
        }
    }
}

impl Step {
    /// The name in `.name` or `["name"]`.
    pub(crate) fn name(&self) -> Option<&str> {
        match self {
            Self::Attribute(name) => Some(name),
            Self::Index(index) => index.as_text(),
            Self::Splat | Self::AttributeSplat => None,
        }
    }
}
