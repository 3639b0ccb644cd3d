//! Finds which outputs of other modules' states a folder's code uses.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::{Deserialize, Serialize};

use super::read_blocks;
use crate::hcl::{Body, Expr, Step};

/// Some of a module's outputs.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub(crate) struct Outputs {
    /// Whether every output counts as used, because the code uses the whole `outputs` object or
    /// computes an output's name.
    is_all: bool,
    names: BTreeSet<String>,
}

impl Outputs {
    pub(crate) fn contains(&self, name: &str) -> bool {
        self.is_all || self.names.contains(name)
    }

    /// The outputs that are used by name.
    pub(crate) fn names(&self) -> impl Iterator<Item = &String> {
        self.names.iter()
    }

    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.is_all |= other.is_all;
        self.names.extend(other.names.iter().cloned());
    }

    pub(super) fn weight(&self) -> usize {
        self.names.iter().map(|name| 64 + name.len()).sum()
    }
}

/// How much of a state a reference selects: the whole data block, all of its outputs, or one
/// output.
#[derive(Clone, Copy, PartialEq)]
enum Reach<'a> {
    Block,
    Outputs,
    Named(&'a str),
    /// An output whose name is computed.
    Any,
}

/// The name of the state-reading block that `expr` refers to, and what it picks. `aliases` has the
/// locals that are only another name for such a block.
fn locate<'a>(
    expr: &'a Expr,
    aliases: &HashMap<&str, (Cow<'a, str>, Reach<'a>)>,
) -> Option<(Cow<'a, str>, Reach<'a>)> {
    let ((state, reach), steps) = match expr.as_reference()? {
        ("data", [kind, name, rest @ ..]) => (
            (read_blocks::name(kind.name()?, name.name()?)?, Reach::Block),
            rest,
        ),
        ("local", [name, rest @ ..]) => (aliases.get(name.name()?)?.clone(), rest),
        _ => return None,
    };
    let reach = steps
        .iter()
        .fold(reach, |reach, step| match (reach, step.name()) {
            (Reach::Block, Some("outputs" | "values" | "nonsensitive_values")) => Reach::Outputs,
            (Reach::Outputs, Some(name)) => Reach::Named(name),
            (Reach::Outputs, None) => Reach::Any,
            _ => reach,
        });
    // A splat such as `[*].outputs` gives a list of output objects. What is later selected from
    // that list isn't an output's name, so any output may be used.
    let has_splat = steps
        .iter()
        .any(|step| matches!(step, Step::Splat | Step::AttributeSplat));
    Some((
        state,
        if has_splat && reach == Reach::Outputs {
            Reach::Any
        } else {
            reach
        },
    ))
}

/// The outputs that `locals` and `blocks` use, by the name of the block that reads them.
pub(super) fn outputs_read<'a>(
    locals: &'a BTreeMap<String, Expr>,
    blocks: impl Iterator<Item = &'a Body>,
) -> BTreeMap<String, Outputs> {
    let mut usage = BTreeMap::<String, Outputs>::new();

    let no_aliases = HashMap::new();
    let alias = |expr| locate(expr, &no_aliases).filter(|_| is_alias(expr));
    let aliases: HashMap<_, _> = locals
        .iter()
        .filter_map(|(name, expr)| Some((name.as_str(), alias(expr)?)))
        .collect();
    // Defining an alias uses no output, so only the expressions in its indexes are searched.
    let locals = locals.values().flat_map(|expr| {
        match expr.as_reference().filter(|_| alias(expr).is_some()) {
            Some((_, steps)) => steps
                .iter()
                .filter_map(|step| {
                    if let Step::Index(index) = step {
                        Some(index)
                    } else {
                        None
                    }
                })
                .collect(),
            None => vec![expr],
        }
    });
    // The literal key of a `lookup` that was just visited. Its map is the next expression visited.
    let mut looked_up = None;
    for expr in blocks.flat_map(Body::expressions).chain(locals) {
        expr.walk(&mut |inner| {
            let key = looked_up.take();
            if let Expr::Call(call) = inner
                && let ("lookup", [_, key, ..]) = (&*call.name, &*call.arguments)
            {
                looked_up = key.as_text();
            }
            if let Some((state, reach)) = locate(inner, &aliases) {
                let outputs = usage.entry(state.into_owned()).or_default();
                match (reach, key) {
                    (Reach::Named(name), _) | (Reach::Outputs, Some(name)) => {
                        outputs.names.extend([name.to_owned()])
                    }
                    _ => outputs.is_all = true,
                }
            }
        });
    }
    usage
}

/// Whether a local is only another name for a `terraform_remote_state`, or for all of its outputs.
fn is_alias(expr: &Expr) -> bool {
    locate(expr, &HashMap::new())
        .is_some_and(|(_, reach)| matches!(reach, Reach::Block | Reach::Outputs))
}
