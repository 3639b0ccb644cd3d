//! A byte queue that takes its memory from a per-thread pool and returns it when empty, so that an
//! idle connection holds none.

use std::cell::RefCell;

const SPARE_OF_EACH_SIZE: usize = 2;

thread_local! {
    /// Indexed by `Size`.
    static SPARE: RefCell<[Vec<Vec<u8>>; 2]> = RefCell::default();
}

#[derive(Clone, Copy)]
pub(super) enum Size {
    Small,
    /// For reading from a connection. Smaller reads slow a large transfer down, and larger ones
    /// don't speed it up.
    Large,
}

impl Size {
    fn bytes(self) -> usize {
        match self {
            Self::Small => 128 << 10,
            Self::Large => 512 << 10,
        }
    }
}

pub(super) struct Buffer {
    size: Size,
    bytes: Vec<u8>,
    start: usize,
}

impl Buffer {
    pub(super) fn new(size: Size) -> Self {
        Self {
            size,
            bytes: Vec::new(),
            start: 0,
        }
    }

    pub(super) fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    pub(super) fn unread_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..]
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes.len() >= self.size.bytes()
    }

    /// Lets `add` append to what is unread.
    pub(super) fn fill<T>(&mut self, add: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        self.bytes.drain(..std::mem::take(&mut self.start));
        if self.bytes.capacity() == 0 {
            let spare = SPARE.with_borrow_mut(|spare| spare[self.size as usize].pop());
            self.bytes = spare.unwrap_or_else(|| Vec::with_capacity(self.size.bytes()));
        }
        let added = add(&mut self.bytes);
        self.consume(0);
        added
    }

    pub(super) fn extend(&mut self, more: &[u8]) {
        if !more.is_empty() {
            self.fill(|bytes| bytes.extend_from_slice(more));
        }
    }

    pub(super) fn consume(&mut self, count: usize) {
        self.start += count;
        if self.unread().is_empty() && self.bytes.capacity() > 0 {
            let mut bytes = std::mem::replace(self, Self::new(self.size)).bytes;
            bytes.clear();
            SPARE.with_borrow_mut(|spare| {
                let spare = &mut spare[self.size as usize];
                if spare.len() < SPARE_OF_EACH_SIZE && bytes.capacity() == self.size.bytes() {
                    spare.push(bytes);
                }
            });
        }
    }
}
