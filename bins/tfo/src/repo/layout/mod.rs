//! The two ways in which a repository says what its root modules are.

mod detect;
mod discovery;
mod file_names;
mod free;
mod manifest;
mod projects;
mod search;
mod terragrunt;

pub(crate) use detect::Layout;
pub(crate) use discovery::{Discovery, LayoutDetails, LeftOut, ModuleConfig};
pub(crate) use file_names::{INFRA, MANIFEST};
