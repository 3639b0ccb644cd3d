//! Works out which source files of a crate use which others.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::{Item, UseTree, Visibility};

/// A Rust path, split at `::`.
type Segments = Vec<String>;

/// For each module, such as `proxy::wire`, the modules that define what it uses. The crate's root
/// is the empty name. Re-exporting an item isn't using it, and unit tests are left out.
pub(crate) type Graph = BTreeMap<String, BTreeSet<String>>;

#[derive(Default)]
struct Module {
    /// The path behind each name that a `use` brings in.
    imports: BTreeMap<String, Segments>,
    /// Every path in the module's code and in its private `use` declarations.
    mentions: BTreeSet<Segments>,
}

#[derive(Default)]
struct Crate(BTreeMap<Segments, Module>);

pub(crate) fn graph(root_file: &Path) -> Graph {
    let mut modules = Crate::default();
    modules.read(Vec::new(), root_file, root_file.parent().unwrap());
    let uses = |(name, module): (&Segments, &Module)| {
        let used = (module.mentions.iter()).filter_map(|path| modules.definer(name, path));
        let others = used.filter(|used| used != name).map(|used| used.join("::"));
        (name.join("::"), others.collect())
    };
    modules.0.iter().map(uses).collect()
}

impl Crate {
    /// Adds the module in `file`, and the modules that it declares, whose files are in `folder`.
    fn read(&mut self, name: Segments, file: &Path, folder: &Path) {
        let source = std::fs::read_to_string(file).unwrap();
        let mut module = Module::default();
        for item in syn::parse_file(&source).unwrap().items {
            let tokens = item.to_token_stream();
            match item {
                _ if tokens.to_string().contains("# [cfg (test)] mod ") => {}
                Item::Mod(child) if child.content.is_none() => {
                    let child = child.ident.to_string();
                    let folder = folder.join(&child);
                    let name = [name.as_slice(), &[child]].concat();
                    self.read(name, &module_file(&folder), &folder);
                }
                Item::Use(declaration) => {
                    for (alias, path) in flatten(Vec::new(), &declaration.tree) {
                        if matches!(declaration.vis, Visibility::Inherited) {
                            module.mentions.insert(path.clone());
                        }
                        module.imports.insert(alias, path);
                    }
                }
                _ => collect_paths(tokens, &mut module.mentions),
            }
        }
        self.0.insert(name, module);
    }

    /// The module that defines the item which `path` names inside `module`. A path that names a
    /// module, or an item of another crate, has none.
    fn definer(&self, module: &Segments, path: &[String]) -> Option<Segments> {
        let (first, rest) = path.split_first()?;
        let child = [module.as_slice(), std::slice::from_ref(first)].concat();
        match first.as_str() {
            "crate" => self.definer(&Vec::new(), rest),
            "self" => self.definer(module, rest),
            "super" => self.definer(&module.split_last()?.1.to_vec(), rest),
            _ if self.0.contains_key(&child) => self.definer(&child, rest),
            _ => match self.0[module].imports.get(first) {
                Some(import) if import[0] == *first => None,
                Some(import) => self.definer(module, &[import.as_slice(), rest].concat()),
                None => Some(module.clone()),
            },
        }
    }
}

fn module_file(folder: &Path) -> PathBuf {
    match folder.with_extension("rs") {
        file if file.exists() => file,
        _ => folder.join("mod.rs"),
    }
}

/// The names that a `use` tree brings in, each with its whole path.
fn flatten(prefix: Segments, tree: &UseTree) -> Vec<(String, Segments)> {
    let with = |name: &syn::Ident| match name.to_string() {
        name if name == "self" && !prefix.is_empty() => prefix.clone(),
        name => [prefix.as_slice(), &[name]].concat(),
    };
    match tree {
        UseTree::Path(step) => flatten(with(&step.ident), &step.tree),
        UseTree::Name(leaf) => {
            let path = with(&leaf.ident);
            vec![(path.last().unwrap().clone(), path)]
        }
        UseTree::Rename(leaf) => vec![(leaf.rename.to_string(), with(&leaf.ident))],
        UseTree::Glob(_) => vec![("*".into(), [prefix, vec!["*".into()]].concat())],
        UseTree::Group(group) => (group.items.iter())
            .flat_map(|tree| flatten(prefix.clone(), tree))
            .collect(),
    }
}

/// Finds paths in tokens, and not in a syntax tree, so that those in macro calls count too.
fn collect_paths(tokens: TokenStream, paths: &mut BTreeSet<Segments>) {
    let (mut path, mut before) = (Segments::new(), String::new());
    for token in tokens {
        match token {
            TokenTree::Punct(mark) => {
                before.push(mark.as_char());
                continue;
            }
            TokenTree::Ident(name) if before == "::" => path.push(name.to_string()),
            // A field or a method.
            TokenTree::Ident(_) if before.ends_with('.') && !before.ends_with("..") => {}
            TokenTree::Ident(name) => {
                paths.insert(std::mem::replace(&mut path, vec![name.to_string()]));
            }
            TokenTree::Group(group) => collect_paths(group.stream(), paths),
            TokenTree::Literal(_) => {}
        }
        before.clear();
    }
    paths.insert(path);
}
