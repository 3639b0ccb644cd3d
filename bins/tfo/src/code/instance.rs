//! One instance of a module, which resolves references such as `var.x` and `local.y`. Each is evaluated
//! once, when it is first needed.

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeSet, HashMap};

use super::tree::{Part, Tree};
use super::{FileInput, Folder, Inputs, files, source, variables};
use crate::disk;
use crate::hcl::{self, Body, Budget, Expr, Scope, Step, Value};

/// The state that is shared while evaluating a root module and all the modules that it calls.
pub(super) struct Evaluation<'a> {
    pub(super) tree: &'a Tree,
    pub(super) inputs: &'a Inputs<'a>,
    pub(super) budget: Budget,
    /// The files that functions such as `file` have been called on so far.
    pub(super) file_inputs: RefCell<BTreeSet<FileInput>>,
    given: OnceCell<HashMap<String, Value>>,
}

impl<'a> Evaluation<'a> {
    pub(super) fn new(tree: &'a Tree, inputs: &'a Inputs<'a>) -> Self {
        Self {
            tree,
            inputs,
            budget: Budget::default(),
            file_inputs: RefCell::default(),
            given: OnceCell::new(),
        }
    }

    /// For `--changed`, notes the files that a function call reads. For `templatefile`, that includes the
    /// files which the template reads.
    pub(super) fn note_files(&self, function: &str, arguments: &[Value]) {
        if !self.inputs.finds_files || !files::reads_path(function) {
            return;
        }
        let found = if self.budget.spend(1024) {
            FileInput::by(function, arguments, self.inputs.folder)
        } else {
            Some(FileInput::Unknown)
        };
        let is_new = found
            .clone()
            .is_some_and(|found| self.file_inputs.borrow_mut().insert(found));
        if let (true, "templatefile", Some(FileInput::File(path))) = (is_new, function, found)
            && let Some(template) = source::read(&path, &path)
                .ok()
                .and_then(|text| hcl::template(&text).ok())
        {
            for call in files::calls_in(&template) {
                let arguments =
                    files::path_arguments(call, |argument| hcl::constant(argument, &self.budget));
                self.budget
                    .descend(|| self.note_files(&call.name, &arguments));
            }
        }
    }
}

pub(super) struct Instance<'a> {
    pub(super) evaluation: &'a Evaluation<'a>,
    pub(super) part: usize,
    /// The `module` block that made this instance, and the caller's scope. `None` for the root module.
    call: Option<(&'a Body, &'a Repetition<'a>)>,
    /// The values so far, by reference, such as `local.name`.
    known: RefCell<HashMap<String, Value>>,
}

/// The scope inside one copy of a block that has `count` or `for_each`, with its key and value.
pub(super) struct Repetition<'a> {
    pub(super) instance: &'a Instance<'a>,
    key: Value,
    value: Value,
}

impl<'a> Instance<'a> {
    pub(super) fn root(evaluation: &'a Evaluation<'a>) -> Self {
        Self {
            evaluation,
            part: 0,
            call: None,
            known: RefCell::default(),
        }
    }

    pub(super) fn folder(&self) -> &'a Folder {
        &self.evaluation.tree.parts[self.part].folder
    }

    /// The scope outside any `count` or `for_each`, or within one that is unknown.
    pub(super) fn outer_scope(&self) -> Repetition<'_> {
        Repetition {
            instance: self,
            key: Value::Unknown,
            value: Value::Unknown,
        }
    }

    pub(super) fn evaluate(&self, expr: &Expr) -> Value {
        self.outer_scope().evaluate(expr)
    }

    /// A scope for each copy of `block`, or a single one when its `count` or `for_each` is absent or unknown.
    pub(super) fn repetitions(&self, block: &Body) -> Vec<Repetition<'_>> {
        const MAX_COUNT: f64 = 10_000.0;
        let entries = match (block.get("count"), block.get("for_each")) {
            (Some(count), _) => {
                let count = self
                    .evaluate(count)
                    .to_number()
                    .filter(|count| *count <= MAX_COUNT);
                count.map(|count| {
                    (0..count as u32)
                        .map(|index| (Value::number(index.into()), Value::Unknown))
                        .collect()
                })
            }
            // `for_each` accepts a set but not a list. So a list here must be a set whose type our
            // evaluator didn't track, and its items are also its keys.
            (_, Some(each)) => match self.evaluate(each) {
                list @ Value::List(_) => list.entries().map(|items| {
                    items
                        .into_iter()
                        .map(|(_, item)| (item.clone(), item))
                        .collect()
                }),
                other => other.entries(),
            },
            _ => None,
        };
        let entries: Option<Vec<_>> = entries.filter(|entries| {
            self.evaluation
                .budget
                .spend(entries.len() * size_of::<Repetition<'_>>())
        });
        entries.map_or_else(
            || vec![self.outer_scope()],
            |entries| {
                entries
                    .into_iter()
                    .map(|(key, value)| Repetition {
                        instance: self,
                        key,
                        value,
                    })
                    .collect()
            },
        )
    }

    /// Visits this module, and each instance of the modules below it for which `enters` holds.
    /// Returns false if any visit does, or if the budget ran out.
    pub(super) fn visit_all(
        &self,
        enters: &dyn Fn(&Part) -> bool,
        visit: &mut dyn FnMut(&Instance<'_>) -> bool,
    ) -> bool {
        let (tree, budget) = (self.evaluation.tree, &self.evaluation.budget);
        let mut is_complete = visit(self);
        for (name, call) in &self.folder().calls {
            budget.spend(32);
            if tree
                .child(self.part, name)
                .is_some_and(|child| enters(&tree.parts[child]))
            {
                for scope in self.repetitions(call) {
                    let visited = scope
                        .child(name)
                        .and_then(|child| budget.descend(|| child.visit_all(enters, visit)));
                    is_complete &= visited == Some(true);
                }
            }
        }
        is_complete
    }

    /// Caches the value of `reference`. One that is met again while it is being evaluated is in a cycle,
    /// and is unknown.
    fn remembered(&self, reference: String, evaluate: impl FnOnce() -> Value) -> Value {
        if let Some(value) = self.known.borrow().get(&reference) {
            return value.clone();
        }
        if !self.evaluation.budget.spend(128 + reference.len()) {
            return Value::Unknown;
        }
        self.known
            .borrow_mut()
            .insert(reference.clone(), Value::Unknown);
        let value = evaluate();
        self.known.borrow_mut().insert(reference, value.clone());
        value
    }

    fn variable(&self, name: &str) -> Value {
        let (evaluation, Some(declared)) = (self.evaluation, self.folder().variables.get(name))
        else {
            return Value::Unknown;
        };
        let given = match self.call {
            Some((arguments, scope)) => {
                evaluation.budget.spend(arguments.attributes.len());
                arguments.get(name).map(|argument| scope.evaluate(argument))
            }
            None => evaluation
                .given
                .get_or_init(|| {
                    variables::resolve(self.folder(), evaluation.inputs, &evaluation.budget)
                })
                .get(name)
                .cloned(),
        };
        let constant = |key| {
            declared
                .get(key)
                .map(|expr| hcl::constant(expr, &evaluation.budget))
        };
        let given = given.filter(|value| {
            *value != Value::Null || constant("nullable") != Some(Value::Bool(false))
        });
        let value = given
            .or_else(|| constant("default"))
            .unwrap_or(Value::Unknown);
        declared.get("type").map_or_else(
            || value.clone(),
            |kind| hcl::convert(&value, kind, &evaluation.budget),
        )
    }

    /// The value of the local `name`. The locals that it refers to are evaluated first, in a loop,
    /// so that a long chain of them can't overflow the stack.
    fn local(&self, name: &str) -> Value {
        let (locals, reference) = (&self.folder().locals, |name: &str| format!("local.{name}"));
        let mut pending = vec![(name, false)];
        while let Some((name, is_ready)) = pending.pop() {
            let Some(expr) = locals.get(name) else {
                continue;
            };
            if is_ready {
                let value = self.evaluate(expr);
                self.known.borrow_mut().insert(reference(name), value);
            } else if !self.known.borrow().contains_key(&reference(name))
                && self.evaluation.budget.spend(128 + name.len())
            {
                self.known
                    .borrow_mut()
                    .insert(reference(name), Value::Unknown);
                pending.push((name, true));
                expr.walk(&mut |inner| {
                    self.evaluation.budget.spend(4);
                    if let Some(("local", [step, ..])) = inner.as_reference() {
                        pending.extend(step.name().map(|name| (name, false)));
                    }
                });
            }
        }
        self.known
            .borrow()
            .get(&reference(name))
            .cloned()
            .unwrap_or(Value::Unknown)
    }

    /// The value of `module.CALL.OUTPUT`. It is unknown if the call has `count` or `for_each`.
    fn output(&self, call: &str, output: &str) -> Value {
        let scope = self.outer_scope();
        let child = scope.child(call).filter(|child| {
            child
                .call
                .is_some_and(|(call, _)| call.get("count").or(call.get("for_each")).is_none())
        });
        let value = child.and_then(|child| {
            Some(child.evaluate(child.folder().outputs.get(output)?.get("value")?))
        });
        value.unwrap_or(Value::Unknown)
    }
}

impl Repetition<'_> {
    pub(super) fn evaluate(&self, expr: &Expr) -> Value {
        hcl::evaluate(expr, self, &self.instance.evaluation.budget)
    }

    /// The instance that the `module` block named `call` makes in this scope.
    pub(super) fn child(&self, call: &str) -> Option<Instance<'_>> {
        let parent = self.instance;
        Some(Instance {
            evaluation: parent.evaluation,
            part: parent.evaluation.tree.child(parent.part, call)?,
            call: Some((parent.folder().calls.get(call)?, self)),
            known: RefCell::default(),
        })
    }
}

impl Scope for Repetition<'_> {
    fn resolve(&self, start: &str, steps: &[Step]) -> (Value, usize) {
        let (instance, inputs) = (self.instance, self.instance.evaluation.inputs);
        let name = |place: usize| steps.get(place).and_then(Step::name);
        let value = match (start, name(0), name(1)) {
            ("var", Some(name), _) => {
                instance.remembered(format!("var.{name}"), || instance.variable(name))
            }
            ("local", Some(name), _) => instance.local(name),
            ("module", Some(call), Some(output)) => {
                return (
                    instance.remembered(format!("module.{call}.{output}"), || {
                        instance.output(call, output)
                    }),
                    2,
                );
            }
            ("each", Some("key"), _) | ("count", Some("index"), _) => self.key.clone(),
            ("each", Some("value"), _) => self.value.clone(),
            ("path", Some("module"), _) => {
                Value::text(&disk::relative(&instance.folder().path, inputs.folder))
            }
            ("path", Some("root"), _) => Value::text("."),
            ("path", Some("cwd"), _) => Value::text(&inputs.folder.to_string_lossy()),
            ("terraform" | "tofu", Some("workspace"), _) => Value::text(inputs.workspace),
            _ => return (Value::Unknown, 0),
        };
        (value, 1)
    }

    fn call(&self, function: &str, arguments: &[Value]) -> Value {
        let evaluation = self.instance.evaluation;
        evaluation.note_files(function, arguments);
        files::call(
            function,
            arguments,
            evaluation.inputs.folder,
            &evaluation.budget,
        )
        .unwrap_or(Value::Unknown)
    }
}
