//! Getting rows into the file, in batches and without losing any.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use hallpass_core::Result;
use hallpass_core::internal::files;
use tokio::sync::Notify;

use crate::config::Config;
use crate::lock;

/// Rows that can't be written wait in memory. Past this, the gate stops taking calls.
const MAX_BACKLOG: usize = 4 << 20;

/// An open audit file, or stdout.
pub(crate) struct Sink(Box<dyn Write + Send>);

impl Sink {
    /// The file, or `None` for stdout.
    pub(crate) fn path(config: &Config) -> Option<PathBuf> {
        (config.audit_log != "-").then(|| config.folder.join(&config.audit_log))
    }

    pub(crate) fn open(config: &Config) -> Result<Self> {
        let Some(path) = Self::path(config) else {
            return Ok(Self(Box::new(io::stdout())));
        };
        let file = files::private_options()
            .append(true)
            .create(true)
            .open(&path);
        Ok(Self(Box::new(
            file.map_err(|error| files::unwritable(&path, &error))?,
        )))
    }
}

/// The log that all workers share.
pub(crate) struct Log {
    output: Mutex<(Sink, Vec<u8>)>,
    backlog: AtomicUsize,
}

impl Log {
    pub(crate) fn new(sink: Sink) -> Self {
        Self {
            output: Mutex::new((sink, Vec::new())),
            backlog: AtomicUsize::new(0),
        }
    }

    pub(crate) fn reopen(&self, sink: Sink) {
        lock(&self.output).0 = sink;
        self.write(&[]);
    }

    /// Writes the backlog and then `rows`. It blocks, so a slow disk slows calls and loses no row.
    pub(crate) fn write(&self, rows: &[u8]) {
        let (Sink(sink), unwritten) = &mut *lock(&self.output);
        unwritten.extend_from_slice(rows);
        let was_failing = self.backlog() > 0;
        while !unwritten.is_empty() {
            match sink.write(unwritten) {
                Ok(written @ 1..) => drop(unwritten.drain(..written)),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                failure => {
                    if !was_failing {
                        let cause = failure
                            .err()
                            .map_or(io::ErrorKind::WriteZero, |error| error.kind());
                        crate::log(format_args!(
                            "can't write the audit log: {cause}; rows wait in memory, so free some space or change `audit_log` and send SIGHUP"
                        ));
                    }
                    break;
                }
            }
        }
        self.backlog.store(unwritten.len(), Relaxed);
    }

    /// The bytes that couldn't be written yet.
    pub(crate) fn backlog(&self) -> usize {
        self.backlog.load(Relaxed)
    }

    pub(crate) fn is_full(&self) -> bool {
        self.backlog() > MAX_BACKLOG
    }
}

/// One worker's rows since its event loop last came round.
pub(crate) struct Batch {
    log: Arc<Log>,
    rows: Mutex<Vec<u8>>,
    filled: Notify,
}

impl Batch {
    pub(crate) fn new(log: Arc<Log>) -> Self {
        Self {
            log,
            rows: Mutex::default(),
            filled: Notify::new(),
        }
    }

    pub(super) fn push(&self, write_row: impl FnOnce(&mut Vec<u8>)) {
        let mut rows = lock(&self.rows);
        if rows.is_empty() {
            self.filled.notify_one();
        }
        write_row(&mut rows);
    }

    /// Writes rows as they come. It lets the tasks that are ready go first, so their rows share a
    /// write and their calls don't wait for it.
    pub(crate) async fn keep_flushing(&self) {
        loop {
            self.filled.notified().await;
            tokio::task::yield_now().await;
            self.flush();
        }
    }

    pub(crate) fn flush(&self) {
        let mut rows = lock(&self.rows);
        self.log.write(&rows);
        rows.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A disk with room for so many more bytes.
    #[derive(Clone, Default)]
    struct Disk(Arc<Mutex<(usize, Vec<u8>)>>);

    impl Write for Disk {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            let (room, held) = &mut *lock(&self.0);
            let taken = bytes.len().min(*room);
            if taken == 0 {
                return Err(io::ErrorKind::StorageFull.into());
            }
            *room -= taken;
            held.extend(&bytes[..taken]);
            Ok(taken)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn rows_outlast_a_full_disk_whole_and_in_order() {
        let disk = Disk::default();
        let log = Log::new(Sink(Box::new(disk.clone())));
        lock(&disk.0).0 = 2;
        log.write(b"one\n");
        log.write(b"two\n");
        assert_eq!((log.backlog(), log.is_full()), (6, false));
        log.write(&vec![b'x'; MAX_BACKLOG]);
        assert!(log.is_full());

        lock(&disk.0).0 = usize::MAX;
        log.write(&[]);
        assert_eq!(log.backlog(), 0);
        assert!(lock(&disk.0).1.starts_with(b"one\ntwo\nx"));
    }
}
