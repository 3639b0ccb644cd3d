//! Which names in a root module and its children depend on a state that it reads.

use std::collections::{BTreeSet, HashMap};

use super::folder::Folder;
use super::read_blocks::{self, read_block_address};
use super::tree::Tree;
use super::usage;
use crate::hcl::Expr;

/// Each is spelt as a reference, such as `local.x` or `var.y`, in whichever of the modules.
#[derive(Default)]
pub(crate) struct StateDerived {
    names: BTreeSet<String>,
    /// The root module's, as `output.NAME` among its other names.
    own: BTreeSet<String>,
}

impl StateDerived {
    pub(super) fn find(tree: &Tree) -> Self {
        let (mut found, mut given) = (Self::default(), vec![Vec::new(); tree.parts.len()]);
        for (index, part) in tree.parts.iter().enumerate() {
            let folder = &part.folder;
            let calls = || {
                folder
                    .calls
                    .iter()
                    .filter_map(|(name, call)| Some((name, call, tree.child(index, name)?)))
            };
            let mut sources = std::mem::take(&mut given[index]);
            sources.extend(
                folder
                    .states
                    .keys()
                    .map(|name| format!("data.{}", read_block_address(name))),
            );
            sources.extend(
                calls()
                    .filter(|(.., child)| tree.parts[*child].leads_to_states)
                    .map(|(name, ..)| format!("module.{name}")),
            );
            if sources.is_empty() {
                continue;
            }
            let reached = reach(folder, sources);
            for (_, call, child) in calls() {
                let following = call.attributes.iter().filter(|(_, argument)| {
                    references(argument)
                        .iter()
                        .any(|name| reached.contains(name))
                });
                given[child].extend(following.map(|(name, _)| format!("var.{name}")));
            }
            // What goes wrong with a state's outputs as a whole names the output, which says more.
            let is_whole = |name: &str| {
                read_blocks::is_referred_to(name)
                    || name
                        .strip_prefix("local.")
                        .and_then(|local| folder.locals.get(local))
                        .is_some_and(usage::is_alias)
            };
            found
                .names
                .extend(reached.iter().filter(|name| !is_whole(name)).cloned());
            if index == 0 {
                found.own = reached;
            }
        }
        found
    }

    pub(super) fn has_output(&self, name: &str) -> bool {
        self.own.contains(&format!("output.{name}"))
    }

    /// Whether a reference such as `local.x["a"].b` starts with one of them.
    pub(crate) fn lead(&self, reference: &str) -> bool {
        let ends = reference.match_indices(['.', '[']).map(|(end, _)| end);
        ends.chain([reference.len()])
            .any(|end| self.names.contains(&reference[..end]))
    }
}

/// `sources`, and all in `folder` that refers to them by any route.
fn reach(folder: &Folder, mut sources: Vec<String>) -> BTreeSet<String> {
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
