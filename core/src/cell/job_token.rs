//! An OIDC token that the CI system hands to its job, in a variable or a file.

use std::fmt::{self, Display};

use super::exchange::Subject;
use super::gate::Gate;
use crate::cache::Key;
use crate::internal::text;
use crate::{Context, Error, ErrorKind, Result, Secret, Token, jwt, vars};

pub(super) struct JobToken {
    token: Token,
    variable: &'static str,
}

impl JobToken {
    pub(super) fn find(cx: &Context) -> Result<Option<Self>> {
        let (variable, token) = if let Some(path) = cx.credential_path(vars::ID_TOKEN_FILE)? {
            let token = text::read(&path)
                .and_then(|text| jwt::token(Secret::new(text.trim()), path.display()))
                .map_err(|error| error.during(vars::ID_TOKEN_FILE))?;
            (vars::ID_TOKEN_FILE, token)
        } else if let Some(text) = cx.var(vars::ID_TOKEN) {
            (
                vars::ID_TOKEN,
                jwt::token(Secret::new(text), vars::ID_TOKEN)?,
            )
        } else {
            return Ok(None);
        };
        Ok(Some(Self { token, variable }))
    }
}

impl Subject for JobToken {
    // The key is made from the token, so jobs that share a home never share a cached token.
    fn key(&self) -> Key {
        Key::default().with("job_token", self.token.secret().expose())
    }

    fn token(&self, cx: &Context) -> Result<Secret> {
        if self
            .token
            .time_left(cx.now())
            .is_some_and(|left| left.is_zero())
        {
            return Err(Error::new(
                ErrorKind::Expired,
                format!("{self} has expired"),
                "ask the CI system for one that lasts as long as the job",
            ));
        }
        Ok(self.token.secret().clone())
    }
}

impl Display for JobToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "this job's OIDC token ({})", self.variable)
    }
}

/// In a job of GitHub, GitLab or Buildkite, an error that says how to give the job an OIDC token.
pub(super) fn missing(cx: &Context, gate: &Gate) -> Option<Error> {
    let variable = vars::ID_TOKEN;
    let next_step = if cx.var(vars::GITHUB_ACTIONS).is_some() {
        return Some(super::github::no_oidc_token());
    } else if cx.var(vars::GITLAB_CI).is_some() {
        let audience = gate.own_audience(cx);
        let audience = audience.as_deref().unwrap_or("the cell's audience");
        format!("add {variable} to the job's `id_tokens`, with {audience} as its `aud`")
    } else if cx.var(vars::BUILDKITE).is_some() {
        format!(
            "set {} to `buildkite-agent oidc request-token --audience {}`",
            vars::ID_TOKEN_COMMAND,
            gate.own_audience(cx).as_deref().unwrap_or("AUDIENCE")
        )
    } else {
        return None;
    };
    let cause = format!("this job has no OIDC token ({variable} is not set)");
    Some(Error::new(ErrorKind::NotAuthenticated, cause, next_step))
}
