//! The names of the files and folders that decide a repository's layout.

pub(crate) const MANIFEST: &str = "tfo.toml";
/// The folder that holds the projects, in the `infra/` layout.
pub(crate) const INFRA: &str = "infra";
/// A project's config, in the `infra/` layout.
pub(crate) const CONFIG: &str = "config.json";
