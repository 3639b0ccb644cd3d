//! Finds the identity that impersonates the service account.
//!
//! It is the one that `gcp-auth` would find. If there is none, it comes from the variables that
//! Terraform's Google provider reads: `GOOGLE_OAUTH_ACCESS_TOKEN` or `GOOGLE_CREDENTIALS`.

use std::ffi::OsString;

use hallpass_core::google::{Credentials, Flow, Options};
use hallpass_core::internal::text;
use hallpass_core::{Context, Error, ErrorKind, Result, home};
use tempfile::TempDir;

use crate::{terraform, vars};

pub(super) struct Source {
    /// The environment and the flow with which the library finds the identity.
    pub(super) cx: Context,
    pub(super) flow: Option<Flow>,
    /// A temporary folder for the credential file, when the variable held the JSON itself and not a
    /// path.
    _folder: Option<TempDir>,
}

impl Source {
    pub(super) fn find(cx: &Context, options: &Options) -> Result<Self> {
        let usual = || Self {
            cx: cx.clone(),
            flow: options.flow,
            _folder: None,
        };
        // Terraform reads them in this order.
        let names = [vars::ACCESS_TOKEN, vars::GOOGLE_CREDENTIALS];
        let set: Vec<_> = names
            .into_iter()
            .filter_map(|name| Some((name, cx.var(name)?)))
            .collect();
        let Some((name, value)) = set.first() else {
            return Ok(usual());
        };
        match Credentials::resolve(cx, options) {
            Ok(found) => {
                // CI actions often set several variables to the same file. Don't warn about a
                // variable that names the file which is in use.
                let same_file = cx.var(vars::APPLICATION_CREDENTIALS).filter(|_| {
                    matches!(
                        found.flow(),
                        Flow::WorkloadIdentity | Flow::ServicePrincipal
                    )
                });
                for (name, _) in set
                    .iter()
                    .filter(|(_, value)| Some(value) != same_file.as_ref())
                {
                    crate::warnings::warn(format_args!(
                        "{name} is ignored, since tfo impersonates from {}; unset it, or pass --mode ci to leave it to Terraform",
                        found.source_account()
                    ));
                }
                Ok(usual())
            }
            Err(error) if error.kind() == ErrorKind::NotAuthenticated && options.flow.is_none() => {
                let source = match *name {
                    vars::ACCESS_TOKEN => Self::from_token(cx, value),
                    _ => Self::from_file(cx, value),
                };
                source
                    .and_then(|source| source.checked(options))
                    .map_err(|error| error.during(name))
            }
            Err(error) => Err(error),
        }
    }

    fn from_token(cx: &Context, token: &str) -> Result<Self> {
        if !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Error::invalid(
                "it is not an access token",
                "put only the token there",
            ));
        }
        Ok(Self {
            cx: with_variable(cx, vars::GCLOUD_TOKEN, token.into()),
            flow: Some(Flow::Gcloud),
            _folder: None,
        })
    }

    /// As for Terraform, `value` is the path of a credential file or its contents.
    fn from_file(cx: &Context, value: &str) -> Result<Self> {
        let path = home::expand(cx, value.as_ref()).unwrap_or_default();
        let contents = if path.exists() {
            text::read(&path)?
        } else {
            value.to_owned()
        };
        // The value may be a key, so the error doesn't show it.
        let json = serde_json::from_str(&contents)
            .ok()
            .filter(serde_json::Value::is_object);
        let json = json.ok_or_else(|| {
            Error::invalid(
                "it is neither a credential file's JSON nor the path of such a file",
                "correct or unset it",
            )
        })?;
        let (mut file, mut folder) = (path, None);
        if !file.is_file() {
            file = folder
                .insert(terraform::private_folder(&std::env::temp_dir())?)
                .path()
                .join("source.json");
            terraform::write_scratch(&file, contents.as_bytes())?;
        }
        let is_federated = json["type"] == "external_account";
        Ok(Self {
            cx: with_variable(cx, vars::APPLICATION_CREDENTIALS, file.into()),
            flow: Some(if is_federated {
                Flow::WorkloadIdentity
            } else {
                Flow::ServicePrincipal
            }),
            _folder: folder,
        })
    }

    /// Fails now if the library can't use it, so that the error can name the user's variable.
    fn checked(self, options: &Options) -> Result<Self> {
        let mut options = options.clone();
        options.flow = self.flow;
        Credentials::resolve(&self.cx, &options).map(|_| self)
    }
}

fn with_variable(cx: &Context, name: &str, value: OsString) -> Context {
    Context::from_vars(cx.vars().chain([(&OsString::from(name), &value)]))
}
