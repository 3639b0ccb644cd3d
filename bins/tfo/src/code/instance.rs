//! A module as one call makes it: what its names stand for. Each is evaluated when first needed, and once.

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeSet, HashMap};

use super::tree::Tree;
use super::{Folder, Setting, Watched, files, source, variables};
use crate::disk;
use crate::hcl::{self, Body, Budget, Expr, Scope, Step, Value};

/// What all the modules of one root module share.
pub(super) struct World<'a> {
    pub(super) tree: &'a Tree,
    pub(super) setting: &'a Setting<'a>,
    pub(super) budget: Budget,
    /// The files that evaluation has come to read.
    pub(super) watched: RefCell<BTreeSet<Watched>>,
    given: OnceCell<HashMap<String, Value>>,
}

impl<'a> World<'a> {
    pub(super) fn new(tree: &'a Tree, setting: &'a Setting<'a>) -> Self {
        Self {
            tree,
            setting,
            budget: Budget::default(),
            watched: RefCell::default(),
            given: OnceCell::new(),
        }
    }

    /// Notes the files that a call reads, if they are wanted, and those that a template it loads does.
    pub(super) fn watch(&self, function: &str, arguments: &[Value]) {
        if !self.setting.finds_files || !files::reads_path(function) {
            return;
        }
        let found = if self.budget.spend(1024) {
            Watched::by(function, arguments, self.setting.folder)
        } else {
            Some(Watched::Unknown)
        };
        let is_new = found
            .clone()
            .is_some_and(|found| self.watched.borrow_mut().insert(found));
        if let (true, "templatefile", Some(Watched::File(path))) = (is_new, function, found)
            && let Some(template) = source::read(&path, &path)
                .ok()
                .and_then(|text| hcl::template(&text).ok())
        {
            for call in files::calls_in(&template) {
                let arguments =
                    files::path_arguments(call, |argument| hcl::constant(argument, &self.budget));
                self.budget.descend(|| self.watch(&call.name, &arguments));
            }
        }
    }
}

pub(super) struct Instance<'a> {
    pub(super) world: &'a World<'a>,
    pub(super) part: usize,
    /// The call's arguments, and where they are evaluated.
    call: Option<(&'a Body, &'a Round<'a>)>,
    /// By reference, as in `local.name`.
    known: RefCell<HashMap<String, Value>>,
}

/// One of the times that a block's `count` or `for_each` makes it.
pub(super) struct Round<'a> {
    pub(super) instance: &'a Instance<'a>,
    key: Value,
    value: Value,
}

impl<'a> Instance<'a> {
    pub(super) fn root(world: &'a World<'a>) -> Self {
        Self {
            world,
            part: 0,
            call: None,
            known: RefCell::default(),
        }
    }

    pub(super) fn folder(&self) -> &'a Folder {
        &self.world.tree.parts[self.part].folder
    }

    /// The scope outside any `count` or `for_each`, or within one that is unknown.
    pub(super) fn once(&self) -> Round<'_> {
        Round {
            instance: self,
            key: Value::Unknown,
            value: Value::Unknown,
        }
    }

    pub(super) fn evaluate(&self, expr: &Expr) -> Value {
        self.once().evaluate(expr)
    }

    /// Each round of `block`, or one that stands for all when they aren't known.
    pub(super) fn rounds(&self, block: &Body) -> Vec<Round<'_>> {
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
            // A list here is one whose type we lost: Terraform takes only a set.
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
            self.world
                .budget
                .spend(entries.len() * size_of::<Round<'_>>())
        });
        entries.map_or_else(
            || vec![self.once()],
            |entries| {
                entries
                    .into_iter()
                    .map(|(key, value)| Round {
                        instance: self,
                        key,
                        value,
                    })
                    .collect()
            },
        )
    }

    /// A name that is met again while it is being evaluated is in a cycle, and unknown.
    fn remembered(&self, reference: String, evaluate: impl FnOnce() -> Value) -> Value {
        if let Some(value) = self.known.borrow().get(&reference) {
            return value.clone();
        }
        if !self.world.budget.spend(128 + reference.len()) {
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
        let (world, Some(declared)) = (self.world, self.folder().variables.get(name)) else {
            return Value::Unknown;
        };
        let given = match self.call {
            Some((arguments, round)) => {
                world.budget.spend(arguments.attributes.len());
                arguments.get(name).map(|argument| round.evaluate(argument))
            }
            None => world
                .given
                .get_or_init(|| variables::resolve(self.folder(), world.setting, &world.budget))
                .get(name)
                .cloned(),
        };
        let constant = |key| {
            declared
                .get(key)
                .map(|expr| hcl::constant(expr, &world.budget))
        };
        let given = given.filter(|value| {
            *value != Value::Null || constant("nullable") != Some(Value::Bool(false))
        });
        let value = given
            .or_else(|| constant("default"))
            .unwrap_or(Value::Unknown);
        declared.get("type").map_or_else(
            || value.clone(),
            |kind| hcl::convert(&value, kind, &world.budget),
        )
    }

    /// Evaluates the locals that `name` needs before it, so that a long chain takes no stack.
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
                && self.world.budget.spend(128 + name.len())
            {
                self.known
                    .borrow_mut()
                    .insert(reference(name), Value::Unknown);
                pending.push((name, true));
                expr.walk(&mut |inner| {
                    self.world.budget.spend(4);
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

    /// An output of a call that has no `count` or `for_each`.
    fn output(&self, call: &str, output: &str) -> Value {
        let round = self.once();
        let child = round.child(call).filter(|child| {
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

impl Round<'_> {
    pub(super) fn evaluate(&self, expr: &Expr) -> Value {
        hcl::evaluate(expr, self, &self.instance.world.budget)
    }

    /// The module that `call` makes in this round.
    pub(super) fn child(&self, call: &str) -> Option<Instance<'_>> {
        let parent = self.instance;
        Some(Instance {
            world: parent.world,
            part: parent.world.tree.child(parent.part, call)?,
            call: Some((parent.folder().calls.get(call)?, self)),
            known: RefCell::default(),
        })
    }
}

impl Scope for Round<'_> {
    fn resolve(&self, start: &str, steps: &[Step]) -> (Value, usize) {
        let (instance, setting) = (self.instance, self.instance.world.setting);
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
                Value::text(&disk::relative(&instance.folder().path, setting.folder))
            }
            ("path", Some("root"), _) => Value::text("."),
            ("path", Some("cwd"), _) => Value::text(&setting.folder.to_string_lossy()),
            ("terraform" | "tofu", Some("workspace"), _) => Value::text(setting.workspace),
            _ => return (Value::Unknown, 0),
        };
        (value, 1)
    }

    fn call(&self, function: &str, arguments: &[Value]) -> Value {
        let world = self.instance.world;
        world.watch(function, arguments);
        files::call(function, arguments, world.setting.folder, &world.budget)
            .unwrap_or(Value::Unknown)
    }
}
