//! The provider folders inside a module's data folder: its links to packages, and the private
//! plugin cache of one `init`.

use std::fs;
use std::io;
#[cfg(unix)]
use std::os::unix::fs::symlink;
#[cfg(windows)]
use std::os::windows::fs::symlink_dir as symlink;
use std::path::{Path, PathBuf};

use hallpass_core::Result;
use hallpass_core::internal::files;

use super::checksum;
use super::package::{Package, Release};
use super::store::NewEntry;
use crate::disk;
use crate::terraform::STAGING_DIR;

/// `.terraform/providers`, where Terraform looks for a module's providers.
pub(super) struct Installed(PathBuf);

impl Installed {
    pub(super) fn new(data_dir: &Path) -> Self {
        Self(data_dir.join("providers"))
    }

    /// The packages that are links, each with its target.
    pub(super) fn links(&self) -> Vec<(Package, PathBuf)> {
        let with_target = |package: Package| {
            let target = package.path_in(&self.0).read_link();
            Some((package, target.ok()?))
        };
        let packages = Package::all_in(&self.0).into_iter();
        packages.filter_map(with_target).collect()
    }

    /// Whether the module has a copy of its own, as Terraform makes when it runs alone.
    pub(super) fn has_copy(&self, release: &Release) -> bool {
        let packages = release.packages_in(&self.0);
        packages
            .iter()
            .any(|package| !package.path_in(&self.0).is_symlink())
    }

    /// Makes a link, or replaces one in a single step.
    pub(super) fn link(&self, package: &Package, target: &Path) -> Result<()> {
        let path = package.path_in(&self.0);
        if path.read_link().is_ok_and(|old| old == target) {
            return Ok(());
        }
        let temporary = path.with_file_name(".tfo-link");
        files::remove(&temporary)?;
        make_link(target, &temporary)
            .and_then(|()| fs::rename(&temporary, &path))
            .map_err(|error| files::unwritable(&path, &error))
    }

    /// Replaces the link to `download` with the folder itself.
    pub(super) fn keep_copy(&self, package: &Package, download: &Path) -> Result<()> {
        let path = package.path_in(&self.0);
        files::remove(&path)?;
        fs::rename(download, &path).map_err(|error| files::unwritable(&path, &error))
    }

    pub(super) fn remove_broken_links(&self) -> Result<()> {
        let links = self
            .links()
            .into_iter()
            .map(|(package, _)| package.path_in(&self.0));
        links
            .filter(|link| !link.exists())
            .try_for_each(|link| files::remove(&link).map(drop))
    }
}

/// The plugin cache that Terraform is given for one `init`. Dropping it removes it.
pub(super) struct Staging(PathBuf);

impl Staging {
    /// Creates an empty staging folder, and removes anything that a killed run left there.
    pub(super) fn create(data_dir: &Path) -> Result<Self> {
        // Use the canonical path. Terraform resolves symbolic links in it when it links to a
        // package, and the targets of those links are later compared with this path.
        let path = disk::real(data_dir).join(STAGING_DIR);
        let _ = fs::remove_dir_all(&path);
        fs::create_dir_all(&path).map_err(|error| files::unwritable(&path, &error))?;
        Ok(Self(path))
    }

    pub(super) fn path(&self) -> &Path {
        &self.0
    }

    /// Adds a tiny placeholder for a stored package. A link to the real package would also work,
    /// but Terraform would read the whole package three times. And a Terraform build that downloads
    /// it anyway would write through the link into the store. The placeholder has the file name of
    /// the real program, so such a download simply overwrites it.
    pub(super) fn add_placeholder(&self, entry: &NewEntry) -> Result<()> {
        let folder = entry.package.path_in(&self.0);
        fs::create_dir_all(&folder)
            .and_then(|()| fs::write(folder.join(&entry.program), &entry.h1))
            .map_err(|error| files::unwritable(&folder, &error))
    }

    /// Adds a link to a package, unless it has a placeholder.
    pub(super) fn add_link(&self, package: &Package, target: &Path) -> Result<()> {
        let path = package.path_in(&self.0);
        if path.exists() {
            return Ok(());
        }
        make_link(target, &path).map_err(|error| files::unwritable(&path, &error))
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
        // Also remove the data folder if it is now empty.
        let _ = self.0.parent().map(fs::remove_dir);
    }
}

/// The checksum that Terraform writes into the lock file when it chooses this entry's placeholder.
pub(super) fn placeholder_checksum(entry: &NewEntry) -> String {
    checksum::of_one_file(&entry.program, &entry.h1)
}

fn make_link(target: &Path, link: &Path) -> io::Result<()> {
    fs::create_dir_all(link.with_file_name(""))?;
    symlink(target, link)
}
