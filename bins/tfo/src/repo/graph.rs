//! Which modules run after which.

use std::collections::BTreeSet;

/// For each module, the modules that it runs after.
#[derive(Clone, Debug)]
pub(crate) struct Graph(Vec<BTreeSet<usize>>);

impl Graph {
    /// A module may read its own state, which orders nothing.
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

    /// `modules`, and all that they run after.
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

    /// The part of the graph that bears on the order of `modules`.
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

    /// Every module, each after all that it needs and otherwise by index. The error is a cycle,
    /// with its first module again at the end.
    pub(crate) fn order(&self) -> Result<Vec<usize>, Vec<usize>> {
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
        // Each module that is left waits for another that is left, so following them must loop.
        let mut path = Vec::new();
        let mut next = (0..self.len()).find(|&module| waiting[module] > 0);
        while let Some(module) = next {
            let seen = path.iter().position(|&earlier| earlier == module);
            path.push(module);
            if let Some(start) = seen {
                return Err(path.split_off(start));
            }
            next = self
                .before(module)
                .iter()
                .copied()
                .find(|&other| waiting[other] > 0);
        }
        Ok(order)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cycle_is_listed_without_what_merely_waits_for_it() {
        let graph = Graph::new(vec![
            [1].into(),
            [2].into(),
            [3].into(),
            [1].into(),
            [4].into(),
        ]);
        assert_eq!(graph.order(), Err(vec![1, 2, 3, 1]));
        assert!(graph.around(&[4].into()).order().is_ok());
    }
}
