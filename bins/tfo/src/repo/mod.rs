//! The repository on disk: its root modules, their settings, and the order between them.
//!
//! A layout finds each module's [`layout::ModuleConfig`], and evaluating their code gives the [`Inventory`].
//! Of the code outside this folder, only `setup` knows which layout a repository has.

mod account;
mod changed;
mod clash;
mod data_dir;
pub(crate) mod git;
mod graph;
mod layout;
mod link;
mod load;
mod model;
mod owners;
mod removed;
mod repository;
mod select;

pub(crate) use account::{AccountConfig, GENERATED};
pub(crate) use graph::Graph;
pub(crate) use layout::{INFRA, Layout, LeftOut, MANIFEST};
pub(crate) use load::Invocation;
pub(crate) use model::{Inventory, Module};
pub(crate) use repository::Repository;
pub(crate) use select::{Selected, Selection};
