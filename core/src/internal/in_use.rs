//! Waits for another program to close a file that is to be replaced or removed.
//!
//! On Unix an open file can always be replaced. On Windows it can't if its reader didn't allow for
//! that, as virus scanners, editors and Java programs often don't.

use std::io;
use std::time::{Duration, Instant};

use crate::platform::Platform;

const TIMEOUT: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(10);
/// Windows' `ERROR_ACCESS_DENIED`, `ERROR_SHARING_VIOLATION` and `ERROR_LOCK_VIOLATION`.
const IN_USE: [i32; 3] = [5, 32, 33];

/// Runs `change`, and repeats it for up to three seconds while the file is in use.
pub(super) fn retry(
    platform: Platform,
    mut change: impl FnMut() -> io::Result<()>,
) -> io::Result<()> {
    let is_in_use = |error: &io::Error| {
        let code = error.raw_os_error();
        platform == Platform::Windows && code.is_some_and(|code| IN_USE.contains(&code))
    };
    let started = Instant::now();
    loop {
        match change() {
            Err(error) if is_in_use(&error) && started.elapsed() < TIMEOUT => {
                std::thread::sleep(PAUSE);
            }
            result => return result,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_file_that_is_in_use_on_windows_is_tried_again() {
        for (platform, code, is_retried) in [
            (Platform::Windows, 5, true),
            (Platform::Windows, 32, true),
            (Platform::Windows, 2, false),
            (Platform::Linux, 5, false),
        ] {
            let mut failure = Some(io::Error::from_raw_os_error(code));
            let result = retry(platform, || failure.take().map_or(Ok(()), Err));
            assert_eq!(result.is_ok(), is_retried, "{platform:?} {code}");
        }
    }
}
