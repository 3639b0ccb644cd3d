//! Creates files that only the current user can read.

use std::fs::OpenOptions;

/// Options to open a file for writing; one that gets created has mode 0600.
pub fn private_options() -> OpenOptions {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true);
    options
}
