//! Makes each module wait until all modules that started before it have finished `init`.
//!
//! A module's first `init` creates its empty state. If another module's plan read that state too
//! early, the read would also try to create it, and would take its lock.

use std::collections::BTreeSet;
use std::sync::{Condvar, Mutex, PoisonError};

use crate::sync::locked;

#[derive(Default)]
pub(super) struct InitQueue {
    /// The numbers of the modules that are past `init`.
    passed: Mutex<BTreeSet<usize>>,
    changed: Condvar,
}

/// One module's place in the order of starting. Dropping it says that the module is past `init`.
pub(super) struct InitTicket<'a> {
    turns: &'a InitQueue,
    number: usize,
}

impl InitQueue {
    /// The turn of the module that starts in position `number`. Each number from 0 up must be taken
    /// exactly once, or later modules would wait for ever.
    pub(super) fn take(&self, number: usize) -> InitTicket<'_> {
        InitTicket {
            turns: self,
            number,
        }
    }
}

impl InitTicket<'_> {
    /// Says that this module is past `init`, and waits until all that started earlier are.
    pub(super) fn wait_for_earlier(self) {
        let (turns, number) = (self.turns, self.number);
        drop(self);
        let is_behind = |passed: &mut BTreeSet<usize>| passed.range(..number).count() < number;
        let waited = turns.changed.wait_while(locked(&turns.passed), is_behind);
        drop(waited.unwrap_or_else(PoisonError::into_inner));
    }
}

impl Drop for InitTicket<'_> {
    fn drop(&mut self) {
        locked(&self.turns.passed).insert(self.number);
        self.turns.changed.notify_all();
    }
}
