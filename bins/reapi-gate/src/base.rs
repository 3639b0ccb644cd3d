//! The few helpers that every layer uses.

#[cfg(test)]
pub(crate) mod fuzzing;

use std::task::Poll;

use hallpass_core::{Error, ErrorKind};

pub(crate) fn cant_start(error: std::io::Error) -> Error {
    Error::new(
        ErrorKind::Io,
        format!("can't start: {error}"),
        "check the limits on threads and open files",
    )
}

/// Writes a line for the operator to stderr.
pub(crate) fn log(line: impl std::fmt::Display) {
    hallpass_core::internal::cli::say(format_args!("reapi-gate: {line}"));
}

/// Locks `mutex`. Poisoning is ignored, since no panic leaves the gate's data half-changed.
pub(crate) fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Truncates text from a caller to 100 bytes, so that it can neither flood a log nor hold a whole
/// token.
pub(crate) fn clip(text: &str) -> &str {
    &text[..text.floor_char_boundary(100)]
}

/// Yields to the tasks that are ready. Tokio's `yield_now` would also make a system call to poll I/O.
pub(crate) async fn yield_to_ready_tasks() {
    let mut has_waited = false;
    std::future::poll_fn(|cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
