//! Gets a subject token by running a program, with the protocol of Google's AIP-4117.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

use super::pool::Pool;
use crate::internal::{lenient, parse, text};
use crate::{Context, Error, ErrorKind, Result, Secret, program, redact, vars};

#[derive(Deserialize)]
pub(super) struct Executable {
    #[serde(deserialize_with = "lenient::text")]
    command: String,
    #[serde(default, deserialize_with = "lenient::optional_u64")]
    timeout_millis: Option<u64>,
    #[serde(default, deserialize_with = "lenient::optional_parsed")]
    output_file: Option<PathBuf>,
}

#[derive(Deserialize)]
struct Response {
    #[serde(deserialize_with = "lenient::u64")]
    version: u64,
    #[serde(deserialize_with = "lenient::bool")]
    success: bool,
    token_type: Option<String>,
    id_token: Option<Secret>,
    saml_response: Option<Secret>,
    #[serde(default, deserialize_with = "lenient::optional_u64")]
    expiration_time: Option<u64>,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    code: Option<String>,
    message: Option<String>,
}

impl Executable {
    /// Checks that the user allows programs to run and that the timeout is valid. This happens
    /// before the cache is consulted.
    pub(super) fn allowed(self, cx: &Context) -> Result<Self> {
        if cx.var(vars::ALLOW_EXECUTABLES).as_deref() != Some("1") {
            let next_step = format!("set {}=1 if you trust the file", vars::ALLOW_EXECUTABLES);
            return Err(Error::invalid("it wants to run a program", next_step));
        }
        if self
            .timeout_millis
            .is_some_and(|ms| !(5_000..=120_000).contains(&ms))
        {
            return Err(Error::invalid(
                "`timeout_millis` is out of range",
                "use 5000 to 120000",
            ));
        }
        Ok(self)
    }

    pub(super) fn token(&self, cx: &Context, pool: &Pool) -> Result<Secret> {
        if let Some(token) = self
            .output_file
            .as_deref()
            .and_then(|path| self.saved(cx, path))
        {
            return Ok(token);
        }
        let mut command = program::command(
            cx,
            &program::split(cx, &self.command, "`executable.command`")?,
        );
        command
            .env("GOOGLE_EXTERNAL_ACCOUNT_AUDIENCE", &pool.audience)
            .env(
                "GOOGLE_EXTERNAL_ACCOUNT_TOKEN_TYPE",
                &pool.subject_token_type,
            )
            .env("GOOGLE_EXTERNAL_ACCOUNT_INTERACTIVE", "0")
            .envs(
                pool.target
                    .iter()
                    .map(|t| ("GOOGLE_EXTERNAL_ACCOUNT_IMPERSONATED_EMAIL", t.to_string())),
            )
            .envs(
                self.output_file
                    .iter()
                    .map(|path| ("GOOGLE_EXTERNAL_ACCOUNT_OUTPUT_FILE", path)),
            );
        let limit = Duration::from_millis(self.timeout_millis.unwrap_or(30_000));
        let output = program::run(cx, command, limit)?;

        let response =
            parse::json::<Response>(output.stdout.expose(), "the credential program's output");
        // A program that fails may have printed a structured error, which is more useful than its
        // status.
        let is_explained = response
            .as_ref()
            .is_ok_and(|response| !response.success && response.message.is_some());
        let printed_nothing = output.stdout.expose().trim().is_empty();
        if !output.status.success() && !is_explained || printed_nothing {
            return Err(failed(format!("ended with {}", output.failure())));
        }
        self.accept(cx, response?)
    }

    /// The token that an earlier run saved in `output_file`, if it hasn't expired.
    fn saved(&self, cx: &Context, path: &Path) -> Option<Secret> {
        self.accept(cx, serde_json::from_str(&text::read(path).ok()?).ok()?)
            .ok()
    }

    /// Validates the program's response, and returns its token.
    fn accept(&self, cx: &Context, response: Response) -> Result<Secret> {
        if response.version != 1 {
            return Err(failed(format!(
                "speaks version {}, not 1",
                response.version
            )));
        }
        if !response.success {
            let parts: Vec<_> = [response.code, response.message]
                .into_iter()
                .flatten()
                .collect();
            return Err(failed(match parts.is_empty() {
                true => "failed, and gave no reason".to_owned(),
                false => format!("failed with {}", redact::line(cx, &parts.join(": "), [])),
            }));
        }
        match response.expiration_time {
            Some(time) if i64::try_from(time).is_ok_and(|time| time <= cx.now().as_second()) => {
                return Err(failed("gave an expired token"));
            }
            None if self.output_file.is_some() => {
                return Err(failed(
                    "gave no `expiration_time`, which `output_file` needs",
                ));
            }
            _ => {}
        }
        let kind = response
            .token_type
            .as_deref()
            .and_then(|t| t.strip_prefix("urn:ietf:params:oauth:token-type:"));
        let token = match kind {
            Some("jwt" | "id_token") => response.id_token,
            Some("saml2") => response.saml_response,
            _ => None,
        };
        token.ok_or_else(|| failed("gave no token of its `token_type`"))
    }
}

fn failed(what: impl std::fmt::Display) -> Error {
    Error::new(
        ErrorKind::Refused,
        format!("the credential program {what}"),
        "run it by hand to see why",
    )
}
