//! Finds the files that a root module reads, for `--changed`.

use std::collections::{BTreeSet, HashSet};
use std::path::Path;
use std::rc::Rc;

use super::files::{self, FileInput};
use super::instance::{Evaluation, Instance, Repetition};
use super::tree::Tree;
use super::{Inputs, variables};
use crate::disk;
use crate::hcl::{Body, Expr, Value};

/// Finds the files that the modules in `tree` read. It uses a separate evaluation, so that it can't
/// use up the work budget of the one that decides the order of modules.
pub(super) fn find(tree: &Tree, inputs: &Inputs<'_>) -> BTreeSet<FileInput> {
    let evaluation = Evaluation::new(tree, inputs);
    let mut strings = HashSet::new();
    let is_complete = Instance::root(&evaluation)
        .visit_all(&|part| part.is_local, &mut |instance| {
            visit(instance, &mut strings)
        });
    let mut found = evaluation.file_inputs.take();
    found.extend((!is_complete).then_some(FileInput::Unknown));
    found.extend(variables::files(inputs).map(FileInput::File));
    found.extend(
        strings
            .iter()
            .filter_map(|text| as_path(text, inputs.folder)),
    );
    found
}

/// Evaluates every argument in the module, which records the calls that read files as a side
/// effect. It also collects the known strings, which may be paths. Returns false if the budget ran
/// out.
fn visit(instance: &Instance<'_>, strings: &mut HashSet<Rc<str>>) -> bool {
    let (folder, budget) = (instance.folder(), &instance.evaluation.budget);
    for expr in folder.locals.values() {
        if !files::calls_in(expr).is_empty() {
            evaluate(&instance.outer_scope(), expr);
        }
    }
    // Skip the `source` of each `module` block. It is relative to the calling module and not to the
    // root, and the tree of module calls covers it already.
    let sources: HashSet<_> = folder
        .calls
        .values()
        .filter_map(|call| call.get("source"))
        .map(std::ptr::from_ref)
        .collect();
    for block in folder.bodies() {
        let mut arguments = block.expressions();
        arguments.retain(|&expr| !sources.contains(&std::ptr::from_ref(expr)));
        for scope in repetitions_or_one(instance, block) {
            if !budget.spend(64 * arguments.len()) {
                return false;
            }
            for expr in &arguments {
                let value = evaluate(&scope, expr);
                if budget.spend(value.weight() / 8) {
                    add_strings(&value, strings);
                }
            }
        }
    }
    budget.spend(0)
}

/// A scope for each copy of `block`, and one even if its `count` is zero. A change to a file that
/// the block refers to still matters then.
fn repetitions_or_one<'a>(instance: &'a Instance<'_>, block: &Body) -> Vec<Repetition<'a>> {
    let mut repetitions = instance.repetitions(block);
    repetitions.extend(repetitions.is_empty().then(|| instance.outer_scope()));
    repetitions
}

fn evaluate(scope: &Repetition<'_>, expr: &Expr) -> Value {
    // Evaluating the whole expression may stop before it reaches a call that reads a file, so each
    // such call is also evaluated separately.
    for call in files::calls_in(expr) {
        let arguments = files::path_arguments(call, |argument| scope.evaluate(argument));
        scope.instance.evaluation.note_files(&call.name, &arguments);
    }
    scope.evaluate(expr)
}

fn add_strings(value: &Value, strings: &mut HashSet<Rc<str>>) {
    match value {
        Value::Text(text) if text.len() <= 4096 && value.is_known() => {
            strings.extend([text.clone()])
        }
        other => {
            for (_, item) in other.entries().unwrap_or_default() {
                add_strings(&item, strings);
            }
        }
    }
}

/// Interprets `text` as a path relative to the root module's folder. A path inside the folder must
/// exist. One outside it needn't, since the change being looked for may be its removal.
fn as_path(text: &str, folder: &Path) -> Option<FileInput> {
    let path = folder.join(text);
    let tidy = disk::tidy(&path);
    let may_be_path = !tidy.starts_with(folder) || tidy != folder && path.exists();
    may_be_path.then_some(FileInput::Named(tidy))
}
