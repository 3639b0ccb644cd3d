//! The provider cache: each version of a provider is downloaded once and stored once.
//!
//! Terraform's own plugin cache can't be shared safely. For a module without a lock file it
//! downloads the provider again, and unpacks it over the copy that other modules are running. So
//! Terraform never gets to write to the shared folder. It still chooses every version, makes every
//! download and verifies it, with the user's own CLI config, and `tfo` works around each `init`:
//!
//! 1. A provider that the lock file names is linked into the module from the [`store`], if its
//!    checksum is in the lock file. Terraform checks it again and has nothing to download.
//! 2. Terraform gets a private, temporary plugin cache, the [`staging`] folder. It holds a tiny
//!    placeholder for each stored version that the lock file doesn't name, so that Terraform can
//!    choose that version without a download.
//! 3. Afterwards, whatever Terraform downloaded moves into the store, with a record of the checksums
//!    that it wrote. Where it chose a placeholder, the module gets the real package, and the lock
//!    file gets the recorded checksums, which include the registry's for other platforms.

mod checksum;
mod cli_config;
mod file_lock;
mod installer;
mod lock_file;
mod module;
mod package;
mod staging;
mod store;
mod tokens;

pub(crate) use installer::{Init, Installer};
pub(crate) use lock_file::LockFile;
pub(crate) use store::remove_all;
