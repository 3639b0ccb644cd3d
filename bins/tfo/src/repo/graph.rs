//! Which modules run after which.

use std::collections::{BTreeSet, VecDeque};

/// For each module, the modules that it runs after.
#[derive(Clone, Debug)]
pub(crate) struct Graph(Vec<BTreeSet<usize>>);

impl Graph {
    /// Drops any edge from a module to itself. A module may read its own state, but that doesn't
    /// affect the order.
    pub(crate) fn new(mut after: Vec<BTreeSet<usize>>) -> Self {
        for (module, earlier) in after.iter_mut().enumerate() {
            earlier.remove(&module);
        }
        Self(after)
    }

    pub(super) fn add(&mut self, module: usize, earlier: usize) {
        if module != earlier {
            self.0[module].insert(earlier);
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn before(&self, module: usize) -> &BTreeSet<usize> {
        &self.0[module]
    }

    pub(crate) fn reversed(&self) -> Self {
        let mut reversed = vec![BTreeSet::new(); self.len()];
        for (module, earlier) in self.0.iter().enumerate() {
            for &other in earlier {
                reversed[other].insert(module);
            }
        }
        Self(reversed)
    }

    /// `modules` and their transitive dependencies.
    pub(crate) fn closure(&self, modules: &BTreeSet<usize>) -> BTreeSet<usize> {
        let mut all = BTreeSet::new();
        let mut pending: Vec<_> = modules.iter().copied().collect();
        while let Some(module) = pending.pop() {
            if all.insert(module) {
                pending.extend(self.before(module));
            }
        }
        all
    }

    /// The subgraph of `modules` and their transitive dependencies. Other modules are left with no
    /// edges.
    pub(crate) fn around(&self, modules: &BTreeSet<usize>) -> Self {
        let kept = self.closure(modules);
        let edges = |module| {
            if kept.contains(&module) {
                self.0[module].clone()
            } else {
                BTreeSet::new()
            }
        };
        Self((0..self.len()).map(edges).collect())
    }

    /// Only the edges that join two of `modules`.
    pub(super) fn within(&self, modules: &BTreeSet<usize>) -> Self {
        let edges = |(module, earlier): (usize, &BTreeSet<usize>)| match modules.contains(&module) {
            true => earlier & modules,
            false => BTreeSet::new(),
        };
        Self(self.0.iter().enumerate().map(edges).collect())
    }

    /// A topological order of the modules, with ties broken by index. Modules that are in a cycle,
    /// or that depend on one, are left out.
    pub(super) fn order(&self) -> Vec<usize> {
        let later = self.reversed();
        let mut waiting: Vec<_> = self.0.iter().map(BTreeSet::len).collect();
        let mut ready: BTreeSet<_> = (0..self.len())
            .filter(|&module| waiting[module] == 0)
            .collect();
        let mut order = Vec::new();
        while let Some(module) = ready.pop_first() {
            order.push(module);
            for &next in later.before(module) {
                waiting[next] -= 1;
                ready.extend((waiting[next] == 0).then_some(next));
            }
        }
        order
    }

    pub(super) fn has_cycle(&self) -> bool {
        self.order().len() < self.len()
    }

    /// One cycle from each strongly connected component that contains any of `modules`. In a cycle
    /// each module runs after the next, and the first is repeated at the end.
    pub(super) fn cycles(&self, modules: &BTreeSet<usize>) -> Vec<Vec<usize>> {
        let mut settled: BTreeSet<_> = self.order().into_iter().collect();
        let (later, mut cycles) = (self.reversed(), Vec::new());
        for &module in modules {
            if settled.insert(module)
                && let Some(cycle) = self.shortest_cycle(module)
            {
                settled.extend(&self.closure(&[module].into()) & &later.closure(&[module].into()));
                cycles.push(cycle);
            }
        }
        cycles
    }

    fn shortest_cycle(&self, start: usize) -> Option<Vec<usize>> {
        let (mut seen, mut paths) = (BTreeSet::new(), VecDeque::from([vec![start]]));
        while let Some(path) = paths.pop_front() {
            for &next in self.before(*path.last()?) {
                let longer = || [&path[..], &[next]].concat();
                if next == start {
                    return Some(longer());
                }
                paths.extend(seen.insert(next).then(longer));
            }
        }
        None
    }

    /// An acyclic graph that gives the order in which to run `modules`. A direct dependency between
    /// two of them is dropped only if it is on a cycle that lies entirely within `modules`.
    /// Indirect dependencies, through other modules, are added last and only where they make no
    /// cycle.
    pub(super) fn without_cycles(&self, modules: &BTreeSet<usize>) -> Self {
        let around = self.around(modules);
        if !around.has_cycle() {
            return around;
        }
        let direct = self.within(modules);
        let mut kept = Self(vec![BTreeSet::new(); self.len()]);
        let mut keep = |module: usize, earlier: &BTreeSet<usize>| {
            let dependents = kept.reversed().closure(&[module].into());
            kept.0[module].extend(earlier - &dependents);
        };
        for &module in modules {
            keep(module, direct.before(module));
        }
        let mut through_others = self.clone();
        modules
            .iter()
            .for_each(|&module| through_others.0[module].clear());
        for &module in modules {
            keep(
                module,
                &(&through_others.closure(self.before(module)) & modules),
            );
        }
        kept
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::{btree_set, vec};
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_cycle_is_listed_once_and_without_what_merely_waits_for_it() {
        let graph = Graph::new([1, 2, 3, 1, 4].map(|earlier| [earlier].into()).into());
        assert_eq!(graph.cycles(&(0..5).collect()), [[1, 2, 3, 1]]);
        assert!(graph.cycles(&[0, 4].into()).is_empty());
    }

    proptest! {
        #[test]
        fn any_selection_has_an_order_that_keeps_every_edge_outside_a_cycle(
            edges in vec(btree_set(0..7_usize, 0..3), 7),
            selected in btree_set(0..7_usize, 1..=7),
        ) {
            let graph = Graph::new(edges);
            let runnable = graph.without_cycles(&selected);
            prop_assert!(!runnable.has_cycle());
            let holds_cycle = !graph.within(&selected).cycles(&selected).is_empty();
            prop_assert_eq!(holds_cycle, graph.within(&selected).has_cycle());
            let needs = |graph: &Graph, module| graph.closure(graph.before(module));
            for &module in &selected {
                for earlier in graph.before(module) & &selected {
                    let is_in_cycle = holds_cycle && needs(&graph, earlier).contains(&module);
                    prop_assert!(is_in_cycle || runnable.before(module).contains(&earlier));
                }
            }
        }
    }
}
