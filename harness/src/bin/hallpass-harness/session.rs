//! A harness set up as the options say, with every identity's files in a temporary folder.

use std::ffi::OsStr;
use std::fmt::Display;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use clap::ValueEnum;
use hallpass_core::internal::{cli, files};
use hallpass_core::{Error, ErrorKind, Result};
use hallpass_harness::{CellOptions, Environment, Harness, Identity, names};
use tempfile::TempDir;

use crate::args::{self, Options, Upload};

pub(crate) struct Session {
    harness: Harness,
    /// The chosen identity's variables.
    chosen: Environment,
    /// The variables that are the same for every identity.
    shared: [(&'static str, PathBuf); 2],
    renewal: Duration,
    folder: TempDir,
}

impl Session {
    pub(crate) fn set_up(options: &Options) -> Result<Self> {
        let mut folder = tempfile::Builder::new();
        folder
            .prefix("hallpass-harness-")
            .permissions(PermissionsExt::from_mode(0o700));
        let folder = folder
            .tempdir()
            .map_err(|error| files::unwritable(&std::env::temp_dir(), &error))?;
        let harness = Harness::start().map_err(cant_start)?;
        let log = options
            .log
            .clone()
            .unwrap_or(folder.path().join("requests.jsonl"));
        harness
            .log_to(&log)
            .map_err(|error| files::unwritable(&log, &error))?;
        populate(&harness, options)?;
        harness
            .start_cell(&cell_options(options))
            .map_err(cant_start)?;

        let mut session = Self {
            harness,
            chosen: Environment::default(),
            shared: [
                ("HALLPASS_HARNESS_IDENTITIES", folder.path().to_owned()),
                (
                    "HALLPASS_HARNESS_LOG",
                    std::path::absolute(log).map_err(cant_start)?,
                ),
            ],
            renewal: options
                .token_ttl
                .unwrap_or(Duration::MAX)
                .min(Duration::from_secs(3600))
                / 2,
            folder,
        };
        for &identity in Identity::value_variants() {
            let environment = session.write_files(identity).map_err(cant_start)?;
            let path = session.folder.path().join(args::name(&identity) + ".env");
            files::write_unshared(&path, (session.script(&environment) + "\n").as_bytes())?;
            if identity == options.identity {
                session.chosen = environment;
            }
        }
        Ok(session)
    }

    /// The chosen identity, as lines for a POSIX shell.
    pub(crate) fn exports(&self) -> String {
        self.script(&self.chosen)
    }

    /// Sets the environment of `command` so that it runs as the chosen identity.
    pub(crate) fn apply(&self, command: &mut Command) {
        self.chosen.apply(command);
        command.envs(self.shared.clone());
    }

    /// Runs `work`, and meanwhile renews the pod's tokens as a kubelet would.
    pub(crate) fn during<T>(&self, work: impl FnOnce() -> T) -> T {
        std::thread::scope(|scope| {
            let (_working, done) = mpsc::channel::<()>();
            scope.spawn(move || {
                while done.recv_timeout(self.renewal) == Err(RecvTimeoutError::Timeout) {
                    if let Err(error) = self.write_files(Identity::Pod) {
                        cli::say(format_args!(
                            "hallpass-harness: can't renew the pod's tokens: {error}"
                        ));
                    }
                }
            });
            work()
        })
    }

    fn write_files(&self, identity: Identity) -> io::Result<Environment> {
        self.harness
            .environment(identity, &self.folder.path().join(args::name(&identity)))
    }

    fn script(&self, environment: &Environment) -> String {
        let shared = self
            .shared
            .iter()
            .map(|(name, path)| (*name, Some(path.as_os_str())));
        let (set, unset): (Vec<_>, Vec<_>) = environment
            .iter()
            .chain(shared)
            .partition(|(_, value)| value.is_some());
        let unset: Vec<_> = unset.into_iter().map(|(name, _)| name).collect();
        let export = |(name, value): (&str, Option<&OsStr>)| {
            let value = value.unwrap_or_default().to_string_lossy();
            format!("\nexport {name}='{}'", value.replace('\'', r"'\''"))
        };
        format!("unset {}", unset.join(" ")) + &set.into_iter().map(export).collect::<String>()
    }
}

fn populate(harness: &Harness, options: &Options) -> Result<()> {
    harness.configure(|behavior| behavior.token_ttl = options.token_ttl);
    let mut accounts = vec![
        names::TERRAFORM,
        names::TERRAFORM_DATA,
        names::CI,
        names::VM,
    ];
    for email in &options.service_account {
        harness.set_service_account(email, names::IMPERSONATORS);
        accounts.push(email);
    }
    for Upload { place, name, file } in &options.secret {
        harness.set_secret(place, name, read(file)?, &accounts);
    }
    for Upload { place, name, file } in &options.object {
        harness.set_object(place, name, read(file)?);
    }
    for &(endpoint, delay) in &options.delay {
        harness.set_delay(endpoint, delay);
    }
    for failure in &options.fail {
        match failure.count {
            Some(count) => harness.fail(failure.endpoint, failure.fault.clone(), count),
            None => harness.fail_always(failure.endpoint, failure.fault.clone()),
        }
    }
    Ok(())
}

fn cell_options(options: &Options) -> CellOptions {
    let mut cell = CellOptions::default();
    for (tenant, url) in &options.upstream {
        cell = cell.upstream(tenant, url);
    }
    if let Some(ttl) = options.token_ttl {
        cell = cell.token_ttl(ttl);
    }
    if let Some(path) = &options.audit_log {
        cell = cell.audit_log(path);
    }
    cell
}

fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).map_err(|error| {
        Error::new(
            ErrorKind::Io,
            format!("can't read {}: {}", path.display(), files::cause(&error)),
            "check the path",
        )
    })
}

pub(crate) fn cant_start(error: io::Error) -> Error {
    let plain = |cause: &dyn Display| {
        let next_step =
            "check the loopback interface, the temporary folder and the limit on open files";
        Error::new(ErrorKind::Io, format!("can't start: {cause}"), next_step)
    };
    // Errors from the gate and from writing files already say what to do next.
    error
        .downcast::<Error>()
        .unwrap_or_else(|error| plain(&error))
}
