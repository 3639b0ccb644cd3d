//! Terraform as a child process.

mod child;
mod init;
mod interrupt;
pub(crate) mod options;
mod redact;
mod tally;

use std::path::PathBuf;

pub(crate) use child::{Finished, Stream, Terraform};
pub(crate) use init::{CHECK_DATA_DIR, Stamp, remove_downloads};
pub(crate) use interrupt::Interrupts;
pub(crate) use redact::Redactor;
pub(crate) use tally::Tally;

use hallpass_core::{Context, Error, Result};

use crate::vars;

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
    // It runs in other folders.
    Ok(std::path::absolute(&found).unwrap_or(found))
}

/// A temporary folder that only this user can enter.
pub(crate) fn private_folder() -> std::io::Result<tempfile::TempDir> {
    let mut builder = tempfile::Builder::new();
    #[cfg(unix)]
    builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
    builder.prefix("tfo-").tempdir()
}
