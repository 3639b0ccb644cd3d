//! Which parts of a root module depend on a state that it reads, or on a sensitive variable.

use std::collections::{BTreeSet, HashMap};

use super::folder::Folder;
use super::read_blocks::read_block_address;
use super::tree::Tree;
use crate::hcl::Expr;

/// The parts of a root module whose values derive from another state or from a sensitive variable.
/// Each part is written as a reference, such as `local.x`, `module.m` or `output.y`.
pub(crate) struct Derived {
    from_states: BTreeSet<String>,
    from_sensitive_variables: BTreeSet<String>,
}

impl Derived {
    pub(super) fn find<'a>(
        tree: &Tree,
        sensitive_variables: impl Iterator<Item = &'a String>,
    ) -> Self {
        let root = &tree.parts[0].folder;
        let reads_states = |call: &&String| {
            (tree.child(0, call)).is_some_and(|child| tree.parts[child].leads_to_states)
        };
        let calls = root.calls.keys().filter(reads_states);
        let states = (root.states.keys())
            .map(|name| format!("data.{}", read_block_address(name)))
            .chain(calls.map(|name| format!("module.{name}")));
        let variables = sensitive_variables.map(|name| format!("var.{name}"));
        Self {
            from_states: reach(root, states.collect()),
            from_sensitive_variables: reach(root, variables.collect()),
        }
    }

    pub(crate) fn follows_states(&self, reference: &str) -> bool {
        self.from_states.contains(reference)
    }

    pub(super) fn follows_sensitive_variables(&self, reference: &str) -> bool {
        self.from_sensitive_variables.contains(reference)
    }
}

/// `sources`, and everything in `folder` that refers to them, directly or indirectly.
fn reach(folder: &Folder, mut sources: Vec<String>) -> BTreeSet<String> {
    if sources.is_empty() {
        return BTreeSet::new();
    }
    let mut nodes: Vec<_> = folder
        .locals
        .iter()
        .map(|(name, expr)| (format!("local.{name}"), vec![expr]))
        .collect();
    for (prefix, blocks) in [
        ("output.", &folder.outputs),
        ("module.", &folder.calls),
        ("", &folder.others),
    ] {
        nodes.extend(
            blocks
                .iter()
                .map(|(name, block)| (format!("{prefix}{name}"), block.expressions())),
        );
    }
    let mut users = HashMap::<String, Vec<&String>>::new();
    for (user, exprs) in &nodes {
        exprs
            .iter()
            .flat_map(|expr| references(expr))
            .for_each(|used| users.entry(used).or_default().push(user));
    }
    let mut reached = BTreeSet::new();
    while let Some(name) = sources.pop() {
        sources.extend(users.remove(&name).into_iter().flatten().cloned());
        reached.insert(name);
    }
    reached
}

/// The blocks, locals and variables that an expression refers to.
fn references(expr: &Expr) -> Vec<String> {
    let address = |expr: &Expr| {
        let (start, steps) = expr.as_reference()?;
        let length = if matches!(start, "data" | "ephemeral") {
            2
        } else {
            1
        };
        steps
            .get(..length)?
            .iter()
            .try_fold(start.to_owned(), |address, step| {
                Some(address + "." + step.name()?)
            })
    };
    let mut found = Vec::new();
    expr.walk(&mut |inner| found.extend(address(inner)));
    found
}
