//! Finds and runs other programs, without a shell.

mod find;
mod run;
mod words;

pub use find::{find, find_in, is_path};
pub use run::Output;
pub(crate) use run::{command, run};
pub use words::split;
