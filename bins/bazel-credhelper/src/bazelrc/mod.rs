//! Reads the flags in the bazelrc files that Bazel reads.

mod flag;
mod reader;
pub(crate) mod words;

pub(crate) use flag::{Flag, host_of};
pub(crate) use reader::{Bazelrc, FILE_NAME};
