//! Gets the subject token: the token from another identity provider that is exchanged at Google. It
//! is fetched again for each exchange, unless it comes from a pipe.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::PathBuf;

use serde::Deserialize;
use serde_json::Value;
use url::Url;

use super::aws::{Aws, AwsUrls};
use super::executable::Executable;
use super::pool::Pool;
use crate::cache::Key;
use crate::internal::http::{self, Request};
use crate::internal::{lenient, parse, text};
use crate::{Context, Error, Result, Secret};

/// The file's `credential_source`.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct CredentialSource {
    #[serde(deserialize_with = "lenient::optional_text")]
    environment_id: Option<String>,
    #[serde(deserialize_with = "lenient::optional_parsed")]
    file: Option<PathBuf>,
    #[serde(deserialize_with = "lenient::optional_parsed")]
    url: Option<Url>,
    headers: Option<BTreeMap<String, Secret>>,
    executable: Option<Executable>,
    certificate: Option<Value>,
    format: Option<Format>,
    #[serde(flatten)]
    aws: AwsUrls,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Format {
    #[serde(rename = "type", deserialize_with = "lenient::optional_text")]
    kind: Option<String>,
    #[serde(deserialize_with = "lenient::optional_text")]
    subject_token_field_name: Option<String>,
}

/// The JSON field that holds the token, or `None` when the whole text is the token.
pub(super) struct Field(Option<String>);

/// Where the subject token comes from.
pub(super) enum Subject {
    Aws(Box<Aws>),
    File(PathBuf, Field),
    Url(Box<Request>, Field),
    Executable(Executable),
}

impl Subject {
    pub(super) fn new(cx: &Context, source: CredentialSource) -> Result<Self> {
        let field = Field::new(source.format.unwrap_or_default())?;
        // Check for AWS first, because an AWS source has a `url` field too.
        if let Some(environment) = source.environment_id {
            return Ok(Self::Aws(Box::new(Aws::new(
                &environment,
                source.url,
                source.aws,
            )?)));
        }
        match (source.file, source.url, source.executable) {
            (Some(path), ..) => Ok(Self::File(path, field)),
            (None, Some(url), _) => {
                let headers = source.headers.iter().flatten();
                let request = headers.fold(Request::get(url), |r, (name, value)| {
                    r.secret_header(name, value)
                });
                Ok(Self::Url(Box::new(request), field))
            }
            (None, None, Some(executable)) => executable.allowed(cx).map(Self::Executable),
            (None, None, None) if source.certificate.is_some() => Err(Error::invalid(
                "`credential_source.certificate` federates with an X.509 certificate, which isn't supported",
                "run `gcloud auth login --cred-file` with this file, and use `--flow gcloud`",
            )),
            (None, None, None) => Err(Error::invalid(
                "`credential_source` has no `file`, `url`, `executable` or `environment_id`",
                "create the file again with one of them",
            )),
        }
    }

    /// Adds to a cache key everything that determines the identity, apart from the credential file
    /// itself.
    pub(super) fn identify(&self, cx: &Context, key: Key) -> Result<Key> {
        Ok(match self {
            // The same path may later hold the token of another workload.
            Self::File(path, _) => key.with("subject", read(cx, path)?),
            Self::Aws(_) => Aws::identify(cx, key)?,
            // The answer of a URL or a program may depend on the machine or the CI job.
            Self::Url(..) | Self::Executable(_) => key.with_machine().with_job(cx),
        })
    }

    pub(super) fn token(&self, cx: &Context, pool: &Pool) -> Result<Secret> {
        match self {
            Self::Aws(aws) => aws.token(cx, &pool.audience),
            Self::File(path, field) => field.extract(&read(cx, path)?, path.display()),
            Self::Url(request, field) => {
                let reply = http::send(cx, request)?
                    .success("check `credential_source` in the credential file")?;
                field.extract(&reply.text()?, reply.origin())
            }
            Self::Executable(executable) => executable.token(cx, pool),
        }
    }
}

fn read(cx: &Context, path: &std::path::Path) -> Result<String> {
    text::read_file_or_pipe(cx, path).map_err(|error| error.during("the subject token"))
}

impl Field {
    fn new(format: Format) -> Result<Self> {
        let problem = match (format.kind.as_deref(), format.subject_token_field_name) {
            (None | Some("text"), _) => return Ok(Self(None)),
            (Some("json"), Some(name)) => return Ok(Self(Some(name))),
            (Some("json"), None) => "missing field `subject_token_field_name`",
            (Some(_), _) => "expected the `type` text or json",
        };
        Err(Error::invalid(
            format!("`credential_source.format`: {problem}"),
            "correct it and try again",
        ))
    }

    fn extract(&self, text: &str, origin: impl Display) -> Result<Secret> {
        let token = match &self.0 {
            None => text.trim().to_owned(),
            Some(name) => {
                let json: Value = parse::json(text, &origin)?;
                json.get(name)
                    .and_then(Value::as_str)
                    .unwrap_or_default()
                    .trim()
                    .to_owned()
            }
        };
        if token.is_empty() {
            let place = self
                .0
                .as_ref()
                .map(|name| format!(" in `{name}`"))
                .unwrap_or_default();
            let cause = format!("{origin} has no subject token{place}");
            return Err(Error::invalid(
                cause,
                "check `credential_source` in the credential file",
            ));
        }
        Ok(Secret::new(token))
    }
}
