//! Decides which module may start next. It does no I/O, so any interleaving can be tested.

use std::collections::{BTreeSet, HashMap};

use crate::repo::Graph;

pub(super) struct Schedule {
    /// The reversed graph: for each module, those that run after it.
    later: Graph,
    /// Each selected module's place in the preferred order.
    rank: HashMap<usize, usize>,
    /// For each module, how many of its dependencies haven't finished.
    waiting: Vec<usize>,
    /// For a module that must not run, the failed module that it comes after.
    blocker: Vec<Option<usize>>,
    /// The modules that can start, each as its rank and its index.
    ready: BTreeSet<(usize, usize)>,
}

impl Schedule {
    /// `order` lists the selected modules. The other modules in `graph` don't run. But if A depends
    /// on B through one of them, A still waits for B, and is blocked if B fails.
    pub(super) fn new(graph: &Graph, order: &[usize]) -> Self {
        let mut schedule = Self {
            later: graph.reversed(),
            rank: order
                .iter()
                .enumerate()
                .map(|(rank, &module)| (module, rank))
                .collect(),
            waiting: (0..graph.len())
                .map(|module| graph.before(module).len())
                .collect(),
            blocker: vec![None; graph.len()],
            ready: BTreeSet::new(),
        };
        schedule.release(
            (0..graph.len())
                .filter(|&module| graph.before(module).is_empty())
                .collect(),
        );
        schedule
    }

    /// A module that can start now.
    pub(super) fn next(&mut self) -> Option<usize> {
        self.ready.pop_first().map(|(_, module)| module)
    }

    pub(super) fn finish(&mut self, module: usize, succeeded: bool) {
        let freed = self.pass_on(module, (!succeeded).then_some(module));
        self.release(freed);
    }

    pub(super) fn blocker(&self, module: usize) -> Option<usize> {
        self.blocker[module]
    }

    /// Takes modules whose dependencies have all finished. Each becomes ready, or if it is blocked
    /// or not selected, counts as finished.
    fn release(&mut self, mut freed: Vec<usize>) {
        while let Some(module) = freed.pop() {
            match (self.rank.get(&module), self.blocker[module]) {
                (Some(&rank), None) => drop(self.ready.insert((rank, module))),
                (_, blocker) => freed.extend(self.pass_on(module, blocker)),
            }
        }
    }

    /// Tells the dependents of `module` that it has finished, and returns those with no more to wait for.
    fn pass_on(&mut self, module: usize, blocker: Option<usize>) -> Vec<usize> {
        let mut freed = Vec::new();
        for &next in self.later.before(module) {
            self.blocker[next] = self.blocker[next].or(blocker);
            self.waiting[next] -= 1;
            freed.extend((self.waiting[next] == 0).then_some(next));
        }
        freed
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};

    use super::super::outcome::{Verdict, exit_status};
    use super::*;

    const SIZE: usize = 8;

    proptest! {
        #[test]
        fn whichever_module_ends_first_the_same_ones_run_and_the_status_is_the_same(
            edges in vec((0..SIZE, 0..SIZE), 0..14),
            selected in proptest::collection::btree_set(0..SIZE, 1..=SIZE),
            verdicts in vec(select(vec![Verdict::Unchanged, Verdict::Unchanged, Verdict::Changes, Verdict::Failed]), SIZE),
            endings in vec(any::<Index>(), SIZE),
            jobs in 1..4_usize,
        ) {
            let mut after = vec![BTreeSet::new(); SIZE];
            for (a, b) in edges {
                after[a.min(b)].insert(a.max(b));
            }
            let graph = Graph::new(after).around(&selected);
            let needs = |module: usize| &graph.closure(graph.before(module)) & &selected;
            let order: Vec<_> = selected.iter().copied().collect();

            let mut schedule = Schedule::new(&graph, &order);
            let (mut running, mut ended) = (Vec::new(), Vec::new());
            for ending in endings {
                while running.len() < jobs && let Some(module) = schedule.next() {
                    prop_assert!(needs(module).iter().all(|earlier| ended.contains(earlier)));
                    running.push(module);
                }
                if !running.is_empty() {
                    let module = running.remove(ending.index(running.len()));
                    schedule.finish(module, verdicts[module].is_success());
                    ended.push(module);
                }
            }

            let unblocked = |&module: &usize| needs(module).iter().all(|&earlier| verdicts[earlier].is_success());
            let expected: BTreeSet<_> = order.iter().copied().filter(unblocked).collect();
            prop_assert_eq!(&ended.iter().copied().collect::<BTreeSet<_>>(), &expected);
            let any = |verdict| selected.iter().any(|&module| verdicts[module] == verdict);
            let status = if any(Verdict::Failed) { 1 } else if any(Verdict::Changes) { 2 } else { 0 };
            let as_ended: Vec<_> = ended.iter().map(|&module| verdicts[module]).collect();
            prop_assert_eq!(exit_status(&as_ended, true), status);
            prop_assert_eq!(exit_status(&as_ended, false), status % 2);
        }
    }
}
