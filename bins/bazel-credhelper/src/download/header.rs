//! A header of the user's choice, with its value from a variable, a file or a command.

use hallpass_core::cache::ExpiringSecret;
use hallpass_core::internal::text;
use hallpass_core::tool::Tool;
use hallpass_core::{Context, Error, Result, Secret, home, jwt};

use crate::decision::{Owner, Request};
use crate::headers::{Headers, Origin};
use crate::routes::{HeaderRoute, HeaderValue};

pub(crate) fn headers(request: &Request, header: &HeaderRoute) -> Result<Headers> {
    let permit = request.permit(&Owner::Route)?;
    let (cx, workspace) = (request.cx, request.routes.root());
    let (secret, place) = match &header.value {
        HeaderValue::Env(name) => {
            let value = cx.var(name).ok_or_else(|| {
                let next_step = format!("set it to the value for {}", header.name);
                Error::absent(format!("{name} is not set"), next_step)
            })?;
            (with_expiry(cx, &value, name)?, name.clone())
        }
        HeaderValue::File(path) => {
            let path = workspace.join(home::expand(cx, path).as_ref().unwrap_or(path));
            let place = path.display().to_string();
            (with_expiry(cx, &text::read(&path)?, &place)?, place)
        }
        HeaderValue::Command(words) => {
            let tool = Tool::new(words).in_folder(workspace);
            let place = format!("the output of {}", tool.name());
            let secret = tool.ask(cx, |output| match output.status.success() {
                true => with_expiry(cx, output.stdout.expose(), &place),
                false => Err(tool.failed(output)),
            });
            (secret?, place)
        }
    };
    let origin = Origin::new("header", place);
    Headers::one(&permit, &header.name, &header.prefix, &secret, origin)
}

/// A value is used for a few minutes, or until its `exp` if it is a JWT that expires sooner.
fn with_expiry(cx: &Context, value: &str, place: &str) -> Result<ExpiringSecret> {
    let usual = ExpiringSecret::undated(cx, Secret::new(value.trim()));
    let last_word = Secret::new(value.split_whitespace().next_back().unwrap_or_default());
    let claims = jwt::Unverified::read(&last_word, place).ok();
    let expires_at = claims.and_then(|claims| claims.time("exp"));
    let sooner = expires_at.filter(|at| *at < usual.until);
    ExpiringSecret::new(cx, usual.text, sooner, place)
}
