//! Limits the work and the recursion of one evaluation. Past a limit, every value is unknown.

use std::cell::Cell;

/// Work is counted in roughly the bytes made or read, so this limits memory as well as time.
const WORK: usize = 96 << 20;
const DEPTH: usize = 1500;
/// What one step of evaluation costs.
const STEP: usize = 32;

#[derive(Default)]
pub(crate) struct Budget {
    spent: Cell<usize>,
    depth: Cell<usize>,
}

impl Budget {
    /// Counts `work`, and returns whether the total is still within the limit.
    pub(crate) fn spend(&self, work: usize) -> bool {
        self.spent.set(self.spent.get().saturating_add(work));
        self.spent.get() <= WORK
    }

    /// Runs `step` one recursion level deeper. Returns `None` if the depth or the work is at its
    /// limit.
    pub(crate) fn descend<T>(&self, step: impl FnOnce() -> T) -> Option<T> {
        let depth = self.depth.get();
        if depth >= DEPTH || !self.spend(STEP) {
            return None;
        }
        self.depth.set(depth + 1);
        let result = step();
        self.depth.set(depth);
        Some(result)
    }
}
