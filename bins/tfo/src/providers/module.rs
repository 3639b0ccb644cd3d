//! Links packages from the provider store into one module before Terraform's `init`, and moves the
//! downloaded ones into the store afterwards.

use std::path::Path;

use hallpass_core::Result;

use super::checksum::{self, Checksums};
use super::cli_config::CliConfig;
use super::lock_file::{Entry, LockFile};
use super::package::{Package, Release, children};
use super::staging::{Installed, Staging, placeholder_checksum};
use super::store::{NewEntry, Store, ZipChecksums};
use crate::disk;

pub(super) struct ModuleProviders<'a> {
    pub(super) installed: Installed,
    pub(super) config: &'a CliConfig,
    pub(super) store: Store<'a>,
    /// False with `-plugin-dir`, which takes the place of the configured mirrors and registries.
    pub(super) uses_configured_sources: bool,
}

impl ModuleProviders<'_> {
    /// Links each stored package that the lock file accepts. Returns the releases that have none.
    pub(super) fn link_locked(&self, lock: &LockFile) -> Result<Vec<Release>> {
        let mut missing = Vec::new();
        for entry in &lock.entries {
            if self.installed.has_copy(&entry.release) {
                continue;
            }
            let found = self.store.find(&entry.release, &entry.checksums);
            missing.extend(found.is_empty().then(|| entry.release.clone()));
            for (package, path) in found {
                self.installed.link(&package, &path)?;
            }
        }
        Ok(missing)
    }

    /// A lock file from another platform has the checksum of this platform's zip file, but not of
    /// the unpacked package. Terraform would download the zip file to check it, and then add the
    /// missing checksum. This adds it if that check has been made before.
    pub(super) fn with_unpacked_checksums(&self, lock: &LockFile) -> LockFile {
        let records = self.store.zip_checksums();
        lock.with(|entry| {
            let accepted = records.iter().filter(|record| {
                record.package.release == entry.release
                    && !record.one_of.is_empty()
                    && record.one_of.is_subset(&entry.checksums)
            });
            let added: Checksums = accepted.map(|record| record.h1.clone()).collect();
            (!added.is_subset(&entry.checksums)).then(|| &entry.checksums | &added)
        })
    }

    /// Lets Terraform choose, without a download, the stored versions that the lock file doesn't name.
    pub(super) fn offer_unlocked(&self, lock: &LockFile, staging: &Staging) -> Result<()> {
        let is_unlocked = |package: &Package| lock.checksums(&package.release).is_none();
        for entry in self.store.new_entries() {
            if is_unlocked(&entry.package)
                && entry.sources == self.config.sources
                && self.is_downloaded(&entry.package.release)
                && self.store.path(&entry.package, &entry.h1).exists()
            {
                staging.add_placeholder(&entry)?;
            }
        }
        if let Some(cache) = &self.config.plugin_cache
            && self.config.may_break_lock_file
        {
            for package in Package::all_in(cache).into_iter().filter(is_unlocked) {
                staging.add_link(&package, &package.path_in(cache))?;
            }
        }
        Ok(())
    }

    /// Whether Terraform gets this release from the configured mirrors and registries, over the network.
    fn is_downloaded(&self, release: &Release) -> bool {
        self.uses_configured_sources && !self.config.is_mirrored_locally(release)
    }

    /// Replaces each placeholder's checksum in `lock` with the checksums that Terraform wrote when
    /// it first downloaded the real package.
    pub(super) fn without_placeholders(&self, lock: &LockFile) -> LockFile {
        let mut records = self.store.new_entries();
        // Two mirrors or registries may serve the same build, which then has the same placeholder.
        // Prefer the record that was made with the current ones.
        records.sort_by_key(|record| record.sources != self.config.sources);
        lock.with(
            |Entry {
                 release, checksums, ..
             }| {
                let mut candidates = records
                    .iter()
                    .filter(|record| record.package.release == *release);
                candidates.find_map(|record| {
                    let mut others = checksums.clone();
                    let was_chosen = others.remove(&placeholder_checksum(record));
                    was_chosen.then(|| &others | &record.checksums)
                })
            },
        )
    }

    /// Moves what `init` downloaded out of `staging`, and updates the module's links to it. Only
    /// links to placeholders still point into `staging` afterwards. `output` is what `init`
    /// printed.
    pub(super) fn store_downloads(
        &self,
        staging: &Staging,
        [before, after]: [&LockFile; 2],
        output: &str,
    ) -> Result<()> {
        let placeholders: Checksums = self
            .store
            .new_entries()
            .iter()
            .map(placeholder_checksum)
            .collect();
        for (package, staged) in self.installed.links() {
            if staged != package.path_in(staging.path()) {
                continue;
            }
            // Terraform links to an unpacked package in a local mirror, so there is nothing to store.
            if let Ok(target) = staged.read_link() {
                self.installed.link(&package, &target)?;
                continue;
            }
            let h1 = checksum::of_folder(&staged).unwrap_or_default();
            if h1.is_empty() || placeholders.contains(&h1) {
                continue;
            }
            // Only a package whose checksum Terraform has put in the lock file is shared.
            let Some(written) = after
                .checksums(&package.release)
                .filter(|all| all.contains(&h1))
            else {
                self.installed.keep_copy(&package, &staged)?;
                continue;
            };
            let download = Download {
                earlier: before
                    .checksums(&package.release)
                    .cloned()
                    .unwrap_or_default(),
                is_signed: is_signed(&package.release, output),
                package: &package,
                h1: &h1,
                written,
            };
            match self.store.add(&package, &h1, &staged) {
                Ok(path) => {
                    self.installed.link(&package, &path)?;
                    self.record(&download, &path).unwrap_or_else(warn_of_store);
                }
                Err(error) => {
                    warn_of_store(error);
                    self.installed.keep_copy(&package, &staged)?;
                }
            }
        }
        Ok(())
    }

    fn record(&self, download: &Download<'_>, folder: &Path) -> Result<()> {
        let (package, h1) = (download.package, download.h1);
        if let Some(one_of) = download.zip_checksums() {
            self.store.save_zip_checksums(&ZipChecksums {
                package: package.clone(),
                h1: h1.to_owned(),
                one_of,
            })?;
        }
        let prefix = format!("terraform-provider-{}", package.release.type_name());
        let mut names = children(folder).map(|path| disk::file_name(&path));
        if let Some(checksums) = download.checksums_of_new_entry()
            && let Some(program) = names.find(|name| name.starts_with(&prefix))
            && self.is_downloaded(&package.release)
        {
            self.store.save_new_entry(&NewEntry {
                package: package.clone(),
                h1: h1.to_owned(),
                program,
                sources: self.config.sources.clone(),
                checksums,
            })?;
        }
        Ok(())
    }
}

fn warn_of_store(error: hallpass_core::Error) {
    crate::warnings::warn(format_args!(
        "the provider cache can't be used, so modules download their own copies: {error}"
    ));
}

/// A package that Terraform has just downloaded and verified, with the evidence of its checksums.
struct Download<'a> {
    package: &'a Package,
    h1: &'a str,
    /// The package's checksums in the lock file before this `init`. `written` has those after it.
    earlier: Checksums,
    written: &'a Checksums,
    /// Whether the package was signed. `None` if Terraform's output didn't say.
    is_signed: Option<bool>,
}

impl Download<'_> {
    /// The checksums that Terraform would have written if there had been no lock file, or `None` if
    /// that can't be worked out. Terraform merges the signed checksums with those already in the
    /// file. The earlier ones must be left out, or they would spread to other repositories' lock
    /// files.
    fn checksums_of_new_entry(&self) -> Option<Checksums> {
        let is_clear =
            self.is_signed == Some(false) || self.earlier.iter().all(|each| each == self.h1);
        is_clear.then(|| &(self.written - &self.earlier) | &[self.h1.to_owned()].into())
    }

    /// The lock file's `zh:` checksums, if one of them is known to be that of this package's zip
    /// file. That is so if a registry signed the package, or if Terraform accepted it although the
    /// lock file lacked its `h1:`.
    fn zip_checksums(&self) -> Option<Checksums> {
        let is_listed = self.is_signed == Some(true) || !self.earlier.contains(self.h1);
        Some(checksum::of_zips(self.written)).filter(|zips| is_listed && !zips.is_empty())
    }
}

/// Reads a line such as `- Installed hashicorp/google v6.1.0 (signed by HashiCorp)`.
fn is_signed(release: &Release, output: &str) -> Option<bool> {
    let (_, without_host) = release.address().split_once('/')?;
    let rest = [release.address(), without_host]
        .into_iter()
        .find_map(|name| {
            Some(
                output
                    .split_once(&format!("Installed {name} v{} (", release.version()))?
                    .1,
            )
        })?;
    match rest.split([')', ',']).next()? {
        "unauthenticated" | "verified checksum" => Some(false),
        how if how.starts_with("signed") || how == "self-signed" => Some(true),
        _ => None,
    }
}
