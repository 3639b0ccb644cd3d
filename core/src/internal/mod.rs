//! Files, locks, text, HTTP and command-line plumbing. Nothing here knows about any credential's
//! source.
//!
//! The Hallpass programs share this module. It may change in any release, which is why they pin
//! this crate's exact version.

#[cfg(feature = "cli")]
pub mod cli;
pub mod files;
pub mod http;
mod in_use;
mod io_error;
pub mod lenient;
pub mod lock;
pub mod parse;
pub mod pem;
mod private;
pub mod random;
pub mod text;

pub use parse::check_version;

pub use crate::error::one_line;
