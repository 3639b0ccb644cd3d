//! Builds the graph: each module runs after the owners of the states that it reads.

use std::collections::{BTreeMap, BTreeSet};

use super::model::Edge;
use super::owners::{Match, Owners};
use super::{Graph, Inventory};
use crate::code::StateLocation;

/// The edges that one kind of [`Match`] gives, by the index of the module that reads.
type Proposals = BTreeMap<usize, Vec<Edge>>;

impl Inventory {
    /// Builds the graph, and sets each module's `upstream` and `unresolved`. `recorded` lists the
    /// remote states that each module read at its last apply, according to its own state.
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
        for (how, mut proposed) in proposals {
            let mut all = self.graph.clone();
            for (&reader, edges) in &mut proposed {
                // `not_after` drops the order, but the module still reads that state.
                let module = &mut self.modules[reader];
                let dropped = edges.extract_if(.., |edge| module.not_after.contains(&edge.owner));
                module
                    .upstream
                    .extend(dropped.filter(|edge| !edge.is_guess));
                edges.iter().for_each(|edge| all.add(reader, edge.owner));
            }
            // Edges that are certain are always added. The less certain ones are added only where
            // they don't create a cycle.
            if how <= Match::OtherWorkspace || !all.has_cycle() {
                self.graph = all;
                for (reader, edges) in proposed {
                    self.modules[reader].upstream.extend(edges);
                }
            } else {
                self.add_without_cycles(proposed);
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
                let (how, found) = owners.of_read(read);
                let is_guess = owners.is_guess(how, &found);
                let orders = |owner: &usize| *owner != reader && !module.not_after.contains(owner);
                if how == Match::Any || is_guess && found.iter().any(orders) {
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
                    (how != Match::OtherWorkspace).then_some(index),
                    is_guess && (how != Match::Any || module.after.is_none()),
                );
            }
        }
        for (reader, location) in recorded {
            if let (Match::Exact | Match::OtherWorkspace | Match::ByName, found) =
                owners.of(location)
            {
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

    pub(super) fn graph_without_guesses(&self) -> Graph {
        let certain = |reader| {
            let earlier = self.graph.before(reader).iter().copied();
            earlier
                .filter(|&owner| !self.is_guess(reader, owner))
                .collect()
        };
        Graph::new((0..self.modules.len()).map(certain).collect())
    }

    /// Whether the edge from `reader` to `owner` is only a guess: the config doesn't declare it,
    /// and no read of a state confirms it.
    pub(crate) fn is_guess(&self, reader: usize, owner: usize) -> bool {
        let module = &self.modules[reader];
        !module.after.iter().any(|after| after.contains(&owner))
            && module
                .upstream
                .iter()
                .all(|edge| edge.owner != owner || edge.is_guess)
    }
}
