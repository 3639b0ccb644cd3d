//! Evaluates one root module's code, to find where its state is, and which states and files it reads.
//!
//! It knows nothing of the repository's layout, nor of other root modules.

mod backend;
mod derived;
#[cfg(test)]
mod differential;
mod file_search;
mod files;
mod folder;
#[cfg(test)]
mod fuzz;
mod google;
mod inputs;
mod instance;
mod location;
mod other_workspaces;
mod read_blocks;
mod reads;
mod record;
mod requirements;
mod source;
mod summary;
pub(crate) mod terragrunt;
mod tree;
mod usage;
mod value_source;
mod variables;

pub(crate) use backend::{Backend, Conflict, shared_state};
pub(crate) use files::FileInput;
pub(crate) use folder::{Folder, FolderCache};
pub(crate) use google::suggests_google;
pub(crate) use inputs::Inputs;
pub(crate) use location::StateLocation;
pub(crate) use read_blocks::read_block_address;
pub(crate) use reads::{Read, ReadBlock, Repeat};
pub(crate) use record::Record;
pub(crate) use requirements::Requirements;
pub(crate) use source::Dialect;
pub(crate) use summary::Code;
pub(crate) use usage::Outputs;
pub(crate) use value_source::ValueSource;
pub(crate) use variables::{automatic_files, is_automatic};
