//! Holds each module's work back until the modules that started before it are past `init`.
//!
//! The first `init` of a module creates its state. A plan that read that state earlier would create
//! it too, and take its lock.

use std::collections::BTreeSet;
use std::sync::{Condvar, Mutex, PoisonError};

use crate::sync::locked;

#[derive(Default)]
pub(super) struct Turns {
    /// The numbers of the modules that are past `init`.
    passed: Mutex<BTreeSet<usize>>,
    changed: Condvar,
}

/// One module's place in the order of starting. Dropping it says that the module is past `init`.
pub(super) struct Turn<'a> {
    turns: &'a Turns,
    number: usize,
}

impl Turns {
    /// Every number from 0 up must be taken, once.
    pub(super) fn take(&self, number: usize) -> Turn<'_> {
        Turn {
            turns: self,
            number,
        }
    }
}

impl Turn<'_> {
    /// Says that this module is past `init`, and waits until all that started earlier are.
    pub(super) fn wait_for_earlier(self) {
        let (turns, number) = (self.turns, self.number);
        drop(self);
        let is_behind = |passed: &mut BTreeSet<usize>| passed.range(..number).count() < number;
        let waited = turns.changed.wait_while(locked(&turns.passed), is_behind);
        drop(waited.unwrap_or_else(PoisonError::into_inner));
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        locked(&self.turns.passed).insert(self.number);
        self.turns.changed.notify_all();
    }
}
