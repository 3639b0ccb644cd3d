//! Finds a repository's root modules. There are two layouts: `infra/PROJECT/` folders with a
//! `config.json` each, or modules anywhere with an optional `tfo.toml`.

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
