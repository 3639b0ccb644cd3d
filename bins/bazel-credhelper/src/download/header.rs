//! Any header, with a value from a variable, a file or a command.

use std::path::{Path, PathBuf};

use hallpass_core::cache::ExpiringSecret;
use hallpass_core::internal::text;
use hallpass_core::refuse_pasted;
use hallpass_core::tool::Tool;
use hallpass_core::{Context, Error, Result, Secret, home, jwt};
use http::HeaderName;

use super::{Headers, is_printable};

/// A header's name, and how to get its value.
#[derive(Clone, Debug)]
pub(crate) struct Header {
    name: String,
    prefix: String,
    value: Value,
}

/// Where a header's value is.
#[derive(Clone, Debug)]
pub(crate) enum Value {
    /// In this variable.
    Env(String),
    /// In this file.
    File(PathBuf),
    /// On the stdout of this program, which is run with these arguments and no shell.
    Command(Vec<String>),
}

impl Header {
    /// Refuses what could never make a header.
    pub(crate) fn new(name: String, prefix: String, value: Value) -> Result<Self> {
        let is_variable = |name: &str| name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_');
        let problem = match &value {
            _ if HeaderName::try_from(&name).is_err() => "`name` is not a header's name",
            _ if !is_printable(&prefix) => "`prefix` is not one line of ASCII",
            Value::Env(name) if !is_variable(name) => "`env` is not a variable's name",
            Value::Command(words) if words.first().is_none_or(String::is_empty) => {
                "`command` names no program"
            }
            _ => {
                if let Value::File(path) = &value {
                    refuse_pasted(&path.to_string_lossy(), "`file`")?;
                }
                return Ok(Self {
                    name,
                    prefix,
                    value,
                });
            }
        };
        Err(Error::invalid(problem, "correct it"))
    }

    pub(super) fn headers(&self, cx: &Context, workspace: &Path) -> Result<Headers> {
        let (held, origin) = match &self.value {
            Value::Env(name) => {
                let value = cx.var(name).ok_or_else(|| {
                    let next_step = format!("set it to the value for {}", self.name);
                    Error::absent(format!("{name} is not set"), next_step)
                })?;
                (hold(cx, &value, name)?, name.clone())
            }
            Value::File(path) => {
                let path = workspace.join(home::expand(cx, path).as_ref().unwrap_or(path));
                let origin = path.display().to_string();
                (hold(cx, &text::read(&path)?, &origin)?, origin)
            }
            Value::Command(words) => {
                let tool = Tool::new(words).in_folder(workspace);
                let origin = format!("the output of {}", tool.name());
                let held = tool.ask(cx, |output| match output.status.success() {
                    true => hold(cx, output.stdout.expose(), &origin),
                    false => Err(tool.failed(output)),
                });
                (held?, origin)
            }
        };
        Headers::one(&self.name, &self.prefix, &held, origin)
    }
}

/// A value is used for a few minutes, or until its `exp` if it is a JWT that ends sooner.
fn hold(cx: &Context, value: &str, origin: &str) -> Result<ExpiringSecret> {
    let usual = ExpiringSecret::undated(cx, Secret::new(value.trim()));
    let last_word = Secret::new(value.split_whitespace().next_back().unwrap_or_default());
    let claims = jwt::Unverified::read(&last_word, origin).ok();
    let expires_at = claims.and_then(|claims| claims.time("exp"));
    ExpiringSecret::new(
        cx,
        usual.text,
        expires_at.filter(|at| *at < usual.until),
        origin,
    )
}
