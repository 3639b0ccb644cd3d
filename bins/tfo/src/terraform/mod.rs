//! Finds and runs Terraform, and reads its arguments, its output and its files.

mod changes;
mod child;
mod command_line;
mod init;
mod interrupt;
mod options;
mod plan_file;
mod plan_json;
pub(crate) mod redact;
mod remote_read;
mod state_file;
mod transcript;
mod version;

use std::path::PathBuf;

pub(crate) use changes::{Action, Change, Changes, Tally, root_block};
pub(crate) use child::{Finished, Terraform};
pub(crate) use command_line::{CommandLine, Effect, ReadOnly};
use hallpass_core::internal::files;
use hallpass_core::{Context, Error, Result};
pub(crate) use init::{CHECK_DATA_DIR, PRIVATE_STORE_DIR, STAGING_DIR, Stamp, remove_downloads};
pub(crate) use interrupt::Interrupts;
pub(crate) use options::Options;
pub(crate) use plan_file::PlanFile;
pub(crate) use plan_json::{Plan, PlannedOutput};
pub(crate) use redact::Redactor;
pub(crate) use remote_read::RemoteRead;
pub(crate) use state_file::StateFile;
pub(crate) use transcript::{Problem, Stream, Transcript};
pub(crate) use version::{Versions, parse as parse_version};

use crate::code::Dialect;
use crate::{disk, vars};

/// Tells Terraform from OpenTofu by the program's name, so that nothing need be started.
pub(crate) fn dialect(cx: &Context) -> Dialect {
    let program = find(cx)
        .ok()
        .or_else(|| cx.path(vars::TERRAFORM))
        .unwrap_or_default();
    match [disk::real(&program), program]
        .iter()
        .any(|path| disk::file_name(path).contains("tofu"))
    {
        true => Dialect::OpenTofu,
        false => Dialect::Terraform,
    }
}

/// `TFO_TERRAFORM`, else `terraform`, else `tofu`.
pub(crate) fn find(cx: &Context) -> Result<PathBuf> {
    let found = match cx.path(vars::TERRAFORM) {
        Some(named) => which::which(&named).map_err(|_| {
            Error::invalid(
                format!(
                    "{} is `{}`, which is no program",
                    vars::TERRAFORM,
                    named.display()
                ),
                "correct or unset it",
            )
        })?,
        None => which::which("terraform")
            .or_else(|_| which::which("tofu"))
            .map_err(|_| {
                let next_step = format!(
                    "get it from https://developer.hashicorp.com/terraform/install, or set {}",
                    vars::TERRAFORM
                );
                Error::invalid("neither terraform nor tofu is on PATH", next_step)
            })?,
    };
    // The path must be absolute, since the program is started in other folders.
    Ok(std::path::absolute(&found).unwrap_or(found))
}

/// A temporary folder in `parent` that only this user can enter.
pub(crate) fn private_folder(parent: &std::path::Path) -> Result<tempfile::TempDir> {
    let mut builder = tempfile::Builder::new();
    #[cfg(unix)]
    builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
    builder
        .prefix("tfo-")
        .tempdir_in(parent)
        .map_err(|error| files::unwritable(parent, &error))
}

/// Writes a new 0600 file in a [`private_folder`]. It is removed with the run, so it isn't synced.
pub(crate) fn write_scratch(path: &std::path::Path, contents: &[u8]) -> Result<()> {
    let file = files::private_options().create_new(true).open(path);
    file.and_then(|mut file| std::io::Write::write_all(&mut file, contents))
        .map_err(|error| files::unwritable(path, &error))
}
