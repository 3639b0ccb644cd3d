//! Runs `terraform init` with the cache, and decides which runs of it must wait for each other.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use hallpass_core::{Context, Result};

use super::checksum::Memo;
use super::cli_config::CliConfig;
use super::file_lock::FileLock;
use super::lock_file::LockFile;
use super::module::ModuleProviders;
use super::staging::{Installed, Staging};
use super::store::{self, Store};
use crate::code::Requirements;
use crate::sync::locked;
use crate::terraform::{Finished, Options, Stream, Terraform};
use crate::vars;

/// How long to wait for a lock before printing a message about it.
const QUIET_WAIT: Duration = Duration::from_secs(20);
/// How long to wait for a lock before going on without it, since its holder may be suspended. That
/// can't damage the provider store, and costs only a second download.
const LONGEST_WAIT: Duration = Duration::from_secs(600);

/// Shared by all the modules of a run.
pub(crate) struct Installer {
    cx: Context,
    root: Option<PathBuf>,
    memo: Memo,
    /// The requirements that an earlier `init` in this run has installed. Another `init` won't need
    /// to download them.
    resolved: Mutex<BTreeSet<String>>,
    in_use: OnceLock<Option<FileLock>>,
}

/// One module's `init`.
pub(crate) struct Init<'a> {
    pub(crate) folder: &'a Path,
    pub(crate) data_dir: &'a Path,
    pub(crate) requirements: &'a Requirements,
    /// All the options that Terraform will see, including those from `TF_CLI_ARGS*`.
    pub(crate) options: &'a Options,
    pub(crate) terraform: &'a Terraform,
    /// Makes the command. It is called after any waiting, so that its token is fresh.
    pub(crate) command: &'a dyn Fn() -> Result<Command>,
    pub(crate) sink: &'a (dyn Fn(Stream, &str) + Sync),
}

impl Installer {
    pub(crate) fn new(cx: &Context) -> Self {
        Self {
            cx: cx.clone(),
            root: store::root(cx),
            memo: Memo::default(),
            resolved: Mutex::default(),
            in_use: OnceLock::new(),
        }
    }

    /// Whether every package that a module links to is still there. If so, `tfo clean` won't remove
    /// any until this run ends.
    pub(crate) fn links_are_intact(&self, data_dir: &Path) -> bool {
        let links = Installed::new(data_dir).links();
        if !links.is_empty() {
            self.mark_in_use();
        }
        links
            .iter()
            .all(|(_, target)| target.is_relative() || target.exists())
    }

    fn mark_in_use(&self) {
        let lock = || FileLock::shared(&self.root.as_ref()?.join(store::IN_USE_LOCK));
        self.in_use.get_or_init(lock);
    }

    pub(crate) fn run(&self, init: &Init<'_>) -> Result<Finished> {
        // The instances of a module share its lock file.
        let _folder_lock = wait_for(init.folder, init, "another init in this folder");
        let config = CliConfig::read(&self.cx, init.folder);
        let homeless_root = init.data_dir.join(crate::terraform::PRIVATE_STORE_DIR);
        let module = ModuleProviders {
            uses_configured_sources: init.options.value("plugin-dir").is_none(),
            installed: Installed::new(init.data_dir),
            config: &config,
            store: Store {
                root: self.root.as_ref().unwrap_or(&homeless_root),
                plugin_cache: config.plugin_cache.as_deref(),
                memo: &self.memo,
            },
        };
        match self.attempt(init, &module)? {
            // The lock file now names the damaged package, so Terraform downloads it again.
            Attempt::ChoseDamagedPackage => match self.attempt(init, &module)? {
                Attempt::Finished(finished) => Ok(finished),
                Attempt::ChoseDamagedPackage => Err(hallpass_core::Error::invalid(
                    "the provider cache is damaged",
                    "run `tfo clean --providers`",
                )),
            },
            Attempt::Finished(finished) => Ok(finished),
        }
    }

    fn attempt(&self, init: &Init<'_>, module: &ModuleProviders<'_>) -> Result<Attempt> {
        let may_write_lock = init.options.value("lockfile") != Some("readonly");
        if !init.requirements.is_empty() {
            self.mark_in_use();
        }
        let prepare = || -> Result<_> {
            // If an earlier run was killed, the lock file may still hold the checksum of a
            // placeholder package. See the `providers` module for what those are.
            let original = module.without_placeholders(&LockFile::read(init.folder));
            let before = match may_write_lock {
                true => module.with_unpacked_checksums(&original),
                false => original.clone(),
            };
            let mut needed = init
                .requirements
                .unlocked(&lock_types(&before, init.options));
            needed.extend(module.link_locked(&before)?.iter().map(ToString::to_string));
            Ok((original, before, &needed - &*locked(&self.resolved)))
        };
        let (mut original, mut before, mut unresolved) = prepare()?;
        let mut download_lock = None;
        if !unresolved.is_empty() {
            let path = module.store.root.join(store::DOWNLOAD_LOCK);
            download_lock = wait_for(&path, init, "another init that downloads providers");
            // Check again, since the previous holder of the lock may have downloaded all that is
            // needed.
            (original, before, unresolved) = prepare()?;
            download_lock.take_if(|_| unresolved.is_empty());
        }

        let staging = Staging::create(init.data_dir)?;
        module.installed.remove_broken_links()?;
        if may_write_lock {
            module.offer_unlocked(&before, &staging)?;
        }
        let mut command = (init.command)()?;
        command
            .env(vars::PLUGIN_CACHE, staging.path())
            .env(vars::CACHE_MAY_BREAK_LOCK_FILE, "1");
        before.save()?;
        let output = Mutex::new(String::new());
        let finished = init.terraform.run(&mut command, &|stream, line| {
            locked(&output).push_str(line);
            (init.sink)(stream, line);
        });
        let succeeded = finished
            .as_ref()
            .is_ok_and(|finished| finished.code == Some(0));

        let written = LockFile::read(init.folder);
        let after = module.without_placeholders(&written);
        let restore = !succeeded && written == before;
        if restore { &original } else { &after }.save()?;
        module.store_downloads(&staging, [&before, &after], &locked(&output))?;
        drop(staging);
        module.installed.remove_broken_links()?;
        let missing = module.link_locked(&after)?;
        if !succeeded {
            return finished.map(Attempt::Finished);
        }
        if missing
            .iter()
            .any(|release| written.checksums(release) != after.checksums(release))
        {
            return Ok(Attempt::ChoseDamagedPackage);
        }
        locked(&self.resolved).extend(unresolved);
        drop(download_lock);
        explain_changes(init, &original, &before, &written, &after);
        finished.map(Attempt::Finished)
    }
}

enum Attempt {
    Finished(Finished),
    /// Terraform chose a placeholder, but the package that it stands for has changed on disk.
    ChoseDamagedPackage,
}

/// The provider types whose versions the lock file fixes. With `-upgrade` there are none.
fn lock_types<'a>(lock: &'a LockFile, options: &Options) -> BTreeSet<&'a str> {
    let types = lock.entries.iter().map(|entry| entry.release.type_name());
    types.filter(|_| !options.is_on("upgrade")).collect()
}

fn wait_for(path: &Path, init: &Init<'_>, holder: &str) -> Option<FileLock> {
    let (started, mut has_said) = (Instant::now(), false);
    FileLock::exclusive(path, || {
        if started.elapsed() > QUIET_WAIT && !std::mem::replace(&mut has_said, true) {
            (init.sink)(Stream::Err, &format!("tfo: waiting for {holder}\n"));
        }
        started.elapsed() < LONGEST_WAIT && !init.terraform.interrupts.raised()
    })
}

/// Tells the user about the changes that `tfo` made to the lock file, which Terraform's own output
/// doesn't mention.
fn explain_changes(
    init: &Init<'_>,
    original: &LockFile,
    before: &LockFile,
    written: &LockFile,
    after: &LockFile,
) {
    if original != before {
        let line = "tfo: added this platform's checksums to .terraform.lock.hcl, as Terraform does after a download\n";
        (init.sink)(Stream::Err, line);
    }
    let count = |lock: &LockFile| {
        lock.entries
            .iter()
            .map(|entry| entry.checksums.len())
            .sum::<usize>()
    };
    if count(after) > count(written) {
        let line = "tfo: added the registry's checksums for other platforms to .terraform.lock.hcl, so Terraform's warning about them doesn't apply\n";
        // On stdout, where that warning is.
        (init.sink)(Stream::Out, line);
    }
}
