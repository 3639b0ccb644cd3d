//! Which module owns each state that is read, and so what runs after what.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::model::Edge;
use super::{Graph, Inventory, Module};
use crate::code::StateLocation;

/// How a read was matched, from the surest. Only the first may close a cycle, which is an error.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Match {
    Exact,
    /// The reader's own state says so.
    Recorded,
    /// The name is the same, and a bucket is unknown or a placeholder.
    ByName,
    /// What is known of the name fits.
    Possible,
    /// Nothing is known, so it could be any module that is itself resolved.
    Any,
}

struct Owners<'a> {
    modules: &'a [Module],
    by_name: HashMap<(&'a str, &'a str), Vec<usize>>,
    by_place: HashMap<&'a StateLocation, Vec<usize>>,
    /// Those whose state's name `init` has yet to be told.
    unnamed: Vec<usize>,
    resolved: Vec<usize>,
}

impl<'a> Owners<'a> {
    fn new(modules: &'a [Module]) -> Self {
        let mut owners = Self {
            modules,
            by_name: HashMap::new(),
            by_place: HashMap::new(),
            unnamed: Vec::new(),
            resolved: Vec::new(),
        };
        for (index, module) in modules.iter().enumerate() {
            let backend = &module.code.backend;
            backend
                .location
                .name()
                .into_iter()
                .for_each(|name| owners.by_name.entry(name).or_default().push(index));
            owners
                .by_place
                .entry(&backend.location)
                .or_default()
                .push(index);
            owners
                .unnamed
                .extend(backend.reach.name().is_none().then_some(index));
            owners.resolved.extend(
                module
                    .code
                    .reads
                    .iter()
                    .all(|read| !read.location.is_vague())
                    .then_some(index),
            );
        }
        owners
    }

    fn of(&self, location: &StateLocation) -> (Match, Vec<usize>) {
        let fitting = |candidates: &mut dyn Iterator<Item = usize>| -> Vec<_> {
            candidates
                .filter(|&owner| location.could_be(&self.modules[owner].code.backend.reach))
                .collect()
        };
        if location.is_vague() {
            return (Match::Any, self.resolved.clone());
        }
        let Some(name) = location.name() else {
            return (Match::Possible, fitting(&mut (0..self.modules.len())));
        };
        if let Some(exact) = self.by_place.get(location).filter(|_| location.is_known()) {
            return (Match::Exact, exact.clone());
        }
        match fitting(&mut self.by_name.get(&name).into_iter().flatten().copied()) {
            none if none.is_empty() => {
                (Match::Possible, fitting(&mut self.unnamed.iter().copied()))
            }
            named => (Match::ByName, named),
        }
    }

    fn is_guess(&self, how: Match, owners: &[usize]) -> bool {
        let location = |owner: &usize| &self.modules[*owner].code.backend.location;
        how > Match::ByName
            || how == Match::ByName
                && owners
                    .windows(2)
                    .any(|pair| location(&pair[0]) != location(&pair[1]))
    }
}

/// The edges that one kind of match proposes, by reader.
type Proposals = BTreeMap<usize, Vec<Edge>>;

impl Inventory {
    /// Sets the graph, and each module's `upstream` and `unresolved`. `recorded` has the states that
    /// modules' own states say they read.
    pub(crate) fn link(&mut self, recorded: &[(usize, StateLocation)]) {
        let mut unresolved = vec![BTreeSet::new(); self.modules.len()];
        let proposals = self.propose(recorded, &mut unresolved);
        self.graph = Graph::new(
            self.modules
                .iter()
                .map(|module| module.after.clone().unwrap_or_default())
                .collect(),
        );
        for (module, unresolved) in self.modules.iter_mut().zip(unresolved) {
            (module.upstream, module.unresolved) = (Vec::new(), unresolved);
        }
        for (how, edges) in proposals {
            let mut all = self.graph.clone();
            edges.iter().for_each(|(&reader, edges)| {
                edges.iter().for_each(|edge| all.add(reader, edge.owner))
            });
            if how == Match::Exact || all.order().is_ok() {
                self.graph = all;
                edges
                    .into_iter()
                    .for_each(|(reader, edges)| self.modules[reader].upstream.extend(edges));
            } else {
                self.add_without_cycles(edges);
            }
        }
    }

    fn propose(
        &self,
        recorded: &[(usize, StateLocation)],
        unresolved: &mut [BTreeSet<String>],
    ) -> BTreeMap<Match, Proposals> {
        let owners = Owners::new(&self.modules);
        let mut proposals = BTreeMap::<Match, Proposals>::new();
        let mut propose = |how, reader, found: Vec<usize>, read, is_guess| {
            let edges = found
                .into_iter()
                .filter(|&owner| owner != reader)
                .map(|owner| Edge {
                    owner,
                    read,
                    is_guess,
                });
            proposals
                .entry(how)
                .or_default()
                .entry(reader)
                .or_default()
                .extend(edges);
        };
        for (reader, module) in self.modules.iter().enumerate() {
            for (index, read) in module.code.reads.iter().enumerate() {
                let (how, found) = owners.of(&read.location);
                let is_guess = owners.is_guess(how, &found);
                if how == Match::Any || is_guess && found.iter().any(|&owner| owner != reader) {
                    unresolved[reader].insert(read.name.clone());
                }
                let found = match (how, &module.after) {
                    (Match::Any, Some(declared)) => declared.iter().copied().collect(),
                    _ => found,
                };
                propose(
                    how,
                    reader,
                    found,
                    Some(index),
                    is_guess && (how != Match::Any || module.after.is_none()),
                );
            }
        }
        for (reader, location) in recorded {
            if let (Match::Exact | Match::ByName, found) = owners.of(location) {
                propose(Match::Recorded, *reader, found, None, false);
            }
        }
        proposals
    }

    fn add_without_cycles(&mut self, proposals: Proposals) {
        let mut later = self.graph.reversed();
        for (reader, edges) in proposals {
            let (dependents, module) = (later.closure(&[reader].into()), &mut self.modules[reader]);
            for edge in edges {
                if !dependents.contains(&edge.owner) {
                    self.graph.add(reader, edge.owner);
                    later.add(edge.owner, reader);
                    module.upstream.push(edge);
                } else if let Some(read) = edge.read {
                    module
                        .unresolved
                        .insert(module.code.reads[read].name.clone());
                }
            }
        }
    }

    /// Whether nothing but a guess has `reader` run after `owner`.
    pub(crate) fn is_guess(&self, reader: usize, owner: usize) -> bool {
        let module = &self.modules[reader];
        !module.after.iter().any(|after| after.contains(&owner))
            && module
                .upstream
                .iter()
                .all(|edge| edge.owner != owner || edge.is_guess)
    }
}
