//! Writing audit rows to their file, in batches and without losing any.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hallpass_core::Result;
use hallpass_core::internal::files;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::base::lock;
use crate::config::Config;
use crate::policy::{Decision, Reason, Refusal};

/// Rows that can't be written wait in memory. Once more than this many bytes are waiting, the gate
/// stops taking calls.
const MAX_BACKLOG: usize = 4 << 20;
/// A worker writes its batch at most this many times in each `PERIOD`.
const WRITES_IN_A_PERIOD: usize = 8;
/// The period is longer than the kernel's timer tick. Sleeping until it ends therefore doesn't need
/// a high-resolution timer, which would be costly.
const PERIOD: Duration = Duration::from_millis(10);

/// An open audit file, or stdout.
pub(crate) struct Sink {
    writer: Box<dyn Write + Send>,
    /// A file's device and inode.
    identity: Option<(u64, u64)>,
}

impl Sink {
    /// The file, or `None` for stdout.
    pub(crate) fn path(config: &Config) -> Option<PathBuf> {
        (config.audit_log != "-").then(|| config.folder.join(&config.audit_log))
    }

    pub(crate) fn open(config: &Config) -> Result<Self> {
        let Some(path) = Self::path(config) else {
            return Ok(Self {
                writer: Box::new(io::stdout()),
                identity: None,
            });
        };
        let file = files::private_options()
            .append(true)
            .create(true)
            .open(&path)
            .map_err(|error| files::unwritable(&path, &error))?;
        #[cfg(unix)]
        let identity = {
            use std::os::unix::fs::MetadataExt;
            file.metadata().ok().map(|found| (found.dev(), found.ino()))
        };
        #[cfg(not(unix))]
        let identity = None;
        Ok(Self {
            writer: Box::new(file),
            identity,
        })
    }
}

/// The log that all workers share.
pub(crate) struct Log {
    output: Mutex<Output>,
    backlog: AtomicUsize,
}

struct Output {
    sink: Sink,
    /// The rows that haven't been completely written.
    rows: Vec<u8>,
    /// How many bytes of `rows` have been written.
    written: usize,
}

impl Log {
    pub(crate) fn new(sink: Sink) -> Self {
        Self {
            output: Mutex::new(Output {
                sink,
                rows: Vec::new(),
                written: 0,
            }),
            backlog: AtomicUsize::new(0),
        }
    }

    pub(crate) fn reopen(&self, sink: Sink) {
        let mut output = lock(&self.output);
        // If a full disk cut a row short, the same file gets the rest of it, and a new file the
        // whole row.
        if output.sink.identity != sink.identity {
            output.written = 0;
        }
        output.sink = sink;
        drop(output);
        self.write(&[]);
    }

    /// Writes the backlog and then `more`. It blocks, so a slow disk slows calls and loses no row.
    pub(crate) fn write(&self, more: &[u8]) {
        let Output {
            sink,
            rows,
            written,
        } = &mut *lock(&self.output);
        rows.extend_from_slice(more);
        let was_failing = self.backlog() > 0;
        while *written < rows.len() {
            match sink.writer.write(&rows[*written..]) {
                Ok(count @ 1..) => *written += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                failure => {
                    if !was_failing {
                        let cause =
                            files::cause(&failure.err().unwrap_or(io::ErrorKind::WriteZero.into()));
                        crate::base::log(format_args!(
                            "can't write the audit log: {cause}; rows wait in memory, so free some space or change `audit_log` and send SIGHUP"
                        ));
                    }
                    break;
                }
            }
        }
        self.backlog.store(rows.len() - *written, Relaxed);
        if let Some(end) = rows[..*written].iter().rposition(|&byte| byte == b'\n') {
            *written -= rows.drain(..=end).len();
        }
    }

    /// The bytes that couldn't be written yet.
    pub(crate) fn backlog(&self) -> usize {
        self.backlog.load(Relaxed)
    }

    fn is_full(&self) -> bool {
        self.backlog() > MAX_BACKLOG
    }
}

/// The rows that one worker thread has made and not yet passed to the [`Log`].
pub(crate) struct Batch {
    log: Arc<Log>,
    rows: Mutex<Vec<u8>>,
    filled: Notify,
    /// Counts each row in the metrics.
    pub(super) count: Box<dyn Fn(Decision) + Send + Sync>,
}

impl Batch {
    pub(crate) fn new(log: Arc<Log>, count: impl Fn(Decision) + Send + Sync + 'static) -> Self {
        Self {
            log,
            rows: Mutex::default(),
            filled: Notify::new(),
            count: Box::new(count),
        }
    }

    /// Fails if so many rows are waiting that no new call should be accepted.
    pub(crate) fn check_room(&self) -> std::result::Result<(), Refusal> {
        if self.log.is_full() {
            return Err(Reason::Unavailable
                .because("the gate can't write its audit log; try again, or see its log"));
        }
        Ok(())
    }

    pub(super) fn push(&self, write_row: impl FnOnce(&mut Vec<u8>)) {
        let mut rows = lock(&self.rows);
        if rows.is_empty() {
            self.filled.notify_one();
        }
        write_row(&mut rows);
    }

    /// Flushes the batch whenever it has rows. It yields first, so that the calls that are ready
    /// finish without waiting for the write, and their rows go out in the same write. Under load it
    /// flushes less often.
    pub(crate) async fn keep_flushing(&self) {
        loop {
            let period_ends = Instant::now() + PERIOD;
            for _ in 0..WRITES_IN_A_PERIOD {
                self.filled.notified().await;
                tokio::task::yield_now().await;
                self.flush();
            }
            if Instant::now() < period_ends {
                tokio::time::sleep_until(period_ends).await;
            }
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

    /// A fake disk: how many more bytes fit, and what has been written.
    #[derive(Clone, Default)]
    struct Disk(Arc<Mutex<(usize, Vec<u8>)>>);

    impl Disk {
        fn file(&self, inode: u64) -> Sink {
            Sink {
                writer: Box::new(self.clone()),
                identity: Some((0, inode)),
            }
        }
    }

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
    fn a_row_that_was_cut_short_ends_up_whole_after_a_reopen() {
        for (inode, expected) in [(1, "one\ntwo\n"), (2, "one\nttwo\n")] {
            let disk = Disk::default();
            let log = Log::new(disk.file(1));
            lock(&disk.0).0 = 5;
            log.write(b"one\ntwo\n");
            lock(&disk.0).0 = usize::MAX;
            log.reopen(disk.file(inode));
            assert_eq!(lock(&disk.0).1, expected.as_bytes());
        }
    }

    #[test]
    fn rows_outlast_a_full_disk_whole_and_in_order() {
        let disk = Disk::default();
        let log = Log::new(disk.file(1));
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
