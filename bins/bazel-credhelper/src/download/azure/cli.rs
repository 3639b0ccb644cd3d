//! A token from the login of Azure's command-line tool, `az`.

use hallpass_core::cache::ExpiringSecret;
use hallpass_core::internal::parse;
use hallpass_core::program::Output;
use hallpass_core::tool::Tool;
use hallpass_core::{Context, Error, ErrorKind, Result, home};

use super::token::{Issued, RESOURCE};

/// `None` if `az` isn't installed or isn't logged in.
pub(super) fn token(cx: &Context) -> Result<Option<ExpiringSecret>> {
    let folder = (cx.path("AZURE_CONFIG_DIR")).or_else(|| Some(home::user(cx)?.join(".azure")));
    let words = ["az", "account", "get-access-token", "--resource", RESOURCE];
    let az = Tool::new(words.into_iter().chain(["--output", "json"]))
        .with_login_file(folder.map(|folder| folder.join("azureProfile.json")));
    if az.find(cx).is_none() {
        return Ok(None);
    }
    let token = az.ask(cx, |output| match output.status.success() {
        true => {
            let issued: Issued = parse::json(output.stdout.expose(), "the output of az")?;
            issued.into_secret(cx, cx.now(), "az")
        }
        false if is_logged_out(output) => Err(Error::absent("az has no login", "run `az login`")),
        false => Err(az.failed(output)),
    });
    match token {
        Err(error) if error.kind() == ErrorKind::NotAuthenticated => Ok(None),
        token => token.map(Some),
    }
}

/// Whether `az` has no login at all. It also suggests `az login` for an expired login, but then its
/// message has an `AADSTS` error code from Entra.
fn is_logged_out(output: &Output) -> bool {
    output.stderr.contains("az login") && !output.stderr.contains("AADSTS")
}
