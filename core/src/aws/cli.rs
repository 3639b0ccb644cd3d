//! Gets a key from the `aws` command, for logins whose session only that command can use: IAM
//! Identity Center (SSO), `aws login`, and roles that need an MFA code.

use super::config::Profile;
use crate::cache::ExpiringSecret;
use crate::program::Output;
use crate::tool::Tool;
use crate::{Context, Error, Result, Secret};

/// What `aws` says, in lower case, when there is no session or it has ended.
const LOGGED_OUT: [&str; 3] = ["has expired", "error loading sso token", "sso login"];

/// `aws configure export-credentials` for one profile.
pub(super) struct AwsCli {
    profile: String,
    tool: Tool,
}

impl AwsCli {
    pub(super) fn new(profile: Profile) -> Self {
        let words = [
            "aws",
            "configure",
            "export-credentials",
            "--profile",
            profile.name,
        ];
        let files = profile.all.paths().iter().cloned().map(Some);
        Self {
            profile: profile.name.to_owned(),
            tool: files.fold(Tool::new(words), Tool::with_login_file),
        }
    }

    /// The cached result of `accept` on the JSON that the command prints.
    pub(super) fn export(
        &self,
        cx: &Context,
        accept: impl Fn(Secret) -> Result<ExpiringSecret>,
    ) -> Result<ExpiringSecret> {
        self.tool
            .find(cx)
            .ok_or_else(|| self.needs_version_2("no `aws` is on PATH"))?;
        self.tool.ask(cx, |output| match output.status.success() {
            true => accept(output.stdout.clone()),
            false => Err(self.explain(output)),
        })
    }

    fn explain(&self, output: &Output) -> Error {
        let said = output.stderr.to_lowercase();
        if said.contains("invalid choice") {
            self.needs_version_2("the `aws` on PATH is older")
        } else if LOGGED_OUT.iter().any(|words| said.contains(words)) {
            Error::absent(
                format!("the AWS profile `{}` has no current session", self.profile),
                "log in again, for instance with `aws sso login`",
            )
        } else {
            self.tool.failed(output)
        }
    }

    fn needs_version_2(&self, found: &str) -> Error {
        Error::invalid(
            format!(
                "the AWS profile `{}` needs version 2 of `aws`, and {found}",
                self.profile
            ),
            "install the latest AWS CLI",
        )
    }
}
