//! Creates files and folders that only the current user can read.

#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

#[cfg(unix)]
pub use unix::private_options;
#[cfg(unix)]
pub(super) use unix::{create_file, create_folders};
#[cfg(windows)]
pub use windows::private_options;
#[cfg(windows)]
pub(super) use windows::{create_file, create_folders};
