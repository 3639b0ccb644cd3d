//! `list` and `graph`: the modules and their order, with nothing run.

use std::collections::BTreeSet;

use hallpass_core::Result;
use hallpass_core::internal::{cli, one_line};
use serde_json::json;

use crate::args::GraphFormat;
use crate::repo::{Inventory, Repository};
use crate::request::{Form, Query};

pub(crate) fn print(repo: &Repository, query: &Query, form: Form) -> Result<u8> {
    let (inventory, selected) = query.answer(repo)?;
    let is_incomplete = inventory.warn_of_gaps(&selected.modules);
    inventory
        .clashes(&selected.modules)
        .iter()
        .for_each(|clash| crate::warnings::warn(&clash.error));
    let (_, order) = inventory.order(&selected.modules, false);
    let text = match form {
        Form::Lines => lines(&inventory, &order),
        Form::Json => json(&inventory, &order),
        Form::Graph(format) => graph(&inventory, &order, format),
    };
    if !text.is_empty() {
        cli::print(text)?;
    }
    Ok(is_incomplete.into())
}

fn lines(inventory: &Inventory, order: &[usize]) -> String {
    let line = |&index: &usize| match (
        one_line(&inventory.modules[index].name),
        inventory.names(inventory.graph.before(index)),
    ) {
        (name, earlier) if earlier.is_empty() => name,
        (name, earlier) => format!("{name}\tafter {}", one_line(&earlier.join(", "))),
    };
    order.iter().map(line).collect::<Vec<_>>().join("\n")
}

fn json(inventory: &Inventory, order: &[usize]) -> String {
    let entry = |&index: &usize| {
        let module = &inventory.modules[index];
        json!({
            "name": module.name,
            "path": module.path,
            "after": inventory.names(inventory.graph.before(index)),
            "service_account": module.account.as_ref().ok().map(|account| account.service_account.to_string()),
            "workspace": module.workspace,
            "unresolved": module.unresolved,
        })
    };
    format!(
        "{:#}",
        json!({"version": 1, "modules": order.iter().map(entry).collect::<Vec<_>>()})
    )
}

/// An arrow leads from a module to one that runs after it, and is dashed if that is a guess.
fn graph(inventory: &Inventory, order: &[usize], format: GraphFormat) -> String {
    let edges: Vec<_> = order
        .iter()
        .flat_map(|&reader| {
            inventory
                .graph
                .before(reader)
                .iter()
                .map(move |&owner| (owner, reader))
        })
        .collect();
    let nodes: BTreeSet<_> = order
        .iter()
        .copied()
        .chain(edges.iter().map(|&(owner, _)| owner))
        .collect();
    let name = |index: usize| one_line(&inventory.modules[index].name);
    let mut lines = Vec::new();
    match format {
        GraphFormat::Mermaid => {
            let escape = |c: char| {
                if c.is_alphanumeric() || " /._-@".contains(c) {
                    c.to_string()
                } else {
                    format!("#{};", u32::from(c))
                }
            };
            lines.push("flowchart LR".to_owned());
            lines.extend(nodes.iter().map(|&index| {
                format!(
                    "  m{index}[\"{}\"]",
                    name(index).chars().map(escape).collect::<String>()
                )
            }));
            lines.extend(edges.iter().map(|&(owner, reader)| {
                format!(
                    "  m{owner} {} m{reader}",
                    if inventory.is_guess(reader, owner) {
                        "-.->"
                    } else {
                        "-->"
                    }
                )
            }));
        }
        GraphFormat::Dot => {
            let quoted = |index| {
                format!(
                    "\"{}\"",
                    name(index).replace('\\', "\\\\").replace('"', "\\\"")
                )
            };
            lines.extend(
                ["digraph modules {", "  rankdir=LR;", "  node [shape=box];"].map(str::to_owned),
            );
            lines.extend(nodes.iter().map(|&index| format!("  {};", quoted(index))));
            lines.extend(edges.iter().map(|&(owner, reader)| {
                format!(
                    "  {} -> {}{};",
                    quoted(owner),
                    quoted(reader),
                    if inventory.is_guess(reader, owner) {
                        " [style=dashed]"
                    } else {
                        ""
                    }
                )
            }));
            lines.push("}".to_owned());
        }
    }
    lines.join("\n")
}
