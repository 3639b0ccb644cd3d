//! Passes a token to the GitHub Actions runner. It needs no escaping, since a JWT has no line
//! breaks.

use std::io::Write;
use std::path::PathBuf;

use hallpass_core::internal::files;
use hallpass_core::{Context, Error, Result, Token};

const GITHUB_ENV: &str = "GITHUB_ENV";

/// The workflow command that hides `token` in the job's log.
pub(crate) fn mask(token: &Token) -> String {
    format!("::add-mask::{}", token.secret().expose())
}

/// A variable to set for the job's later steps, through the file that `GITHUB_ENV` names.
pub(crate) struct EnvFile {
    path: PathBuf,
    name: String,
}

impl EnvFile {
    pub(crate) fn new(cx: &Context, name: String) -> Result<Self> {
        let starts_well = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_');
        if !starts_well || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
            let cause = format!("`{name}` is not a variable's name");
            return Err(Error::invalid(
                cause,
                "give --github-env letters, digits and underscores",
            ));
        }
        let path = cx.path(GITHUB_ENV).ok_or_else(|| {
            Error::invalid(
                format!("{GITHUB_ENV} is not set"),
                "use --github-env only in a GitHub Actions step",
            )
        })?;
        Ok(Self { path, name })
    }

    pub(crate) fn set(&self, token: &Token) -> Result<()> {
        // If an earlier command left the last line unfinished, end it, or the token would become
        // part of that line's value.
        let open_line =
            std::fs::read(&self.path).is_ok_and(|text| text.last().is_some_and(|&b| b != b'\n'));
        let line = format!(
            "{}{}={}\n",
            if open_line { "\n" } else { "" },
            self.name,
            token.secret().expose()
        );
        let file = files::private_options()
            .create(true)
            .append(true)
            .open(&self.path);
        file.and_then(|mut file| file.write_all(line.as_bytes()))
            .map_err(|error| files::unwritable(&self.path, &error))
    }
}
