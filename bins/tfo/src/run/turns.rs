//! Has modules pass `init` in the order in which they started. The first `init` of a module makes
//! its state, and a plan that got there first would make it too, and take its lock.

use std::sync::{Condvar, Mutex, PoisonError};

use crate::sync::locked;

#[derive(Default)]
pub(super) struct Turns {
    current: Mutex<usize>,
    passed: Condvar,
}

/// The next one's turn begins when this is dropped.
pub(super) struct Turn<'a>(&'a Turns);

impl Turns {
    /// Every number from 0 up must be waited for, once.
    pub(super) fn wait(&self, number: usize) -> Turn<'_> {
        drop(
            self.passed
                .wait_while(locked(&self.current), |current| *current < number)
                .unwrap_or_else(PoisonError::into_inner),
        );
        Turn(self)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        *locked(&self.0.current) += 1;
        self.0.passed.notify_all();
    }
}
