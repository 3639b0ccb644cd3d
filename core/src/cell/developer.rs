//! A developer's identity. It is the first of these that exists: the ID token that their configured
//! command prints, their login for this gate, and their Google login.

use std::fmt::{self, Display};
use std::time::Duration;

use super::Gate;
use super::exchange::Subject;
use super::login::StoredLogin;
use crate::cache::Key;
use crate::google::{Person, Settings};
use crate::{Context, Error, ErrorKind, Result, Secret, jwt, program, vars};

pub(super) enum Developer {
    Command { words: Vec<String>, key: Key },
    Login(StoredLogin),
    Google(Person),
}

impl Developer {
    pub(super) fn find(cx: &Context, gate: &Gate) -> Result<Option<Self>> {
        let settings = Settings::load(cx)?;
        match cx
            .var(vars::ID_TOKEN_COMMAND)
            .or(settings.id_token_command.clone())
        {
            Some(line) => Ok(Some(Self::Command {
                words: program::split(cx, &line, "the ID token command")?,
                key: Key::default()
                    .with("command", &line)
                    .with_machine()
                    .with_job(cx),
            })),
            None => match StoredLogin::find(cx, gate)? {
                Some(login) => Ok(Some(Self::Login(login))),
                None => Ok(Person::find(cx, &settings)?.map(Self::Google)),
            },
        }
    }
}

impl Subject for Developer {
    fn key(&self) -> Key {
        match self {
            Self::Command { key, .. } => key.clone(),
            Self::Login(login) => login.key(),
            Self::Google(person) => person.key(),
        }
    }

    fn is_a_login(&self) -> bool {
        !matches!(self, Self::Command { .. })
    }

    fn token(&self, cx: &Context) -> Result<Secret> {
        let token = match self {
            Self::Login(login) => return login.token(cx),
            Self::Google(person) => person.id_token(cx)?,
            Self::Command { words, .. } => {
                let output =
                    program::run(cx, program::command(cx, words), Duration::from_secs(30))?;
                if !output.status.success() {
                    // The command's stderr isn't shown, since it may contain a secret.
                    let cause = format!("the ID token command failed ({})", output.status);
                    return Err(Error::new(
                        ErrorKind::NotAuthenticated,
                        cause,
                        "run it by hand to see why",
                    ));
                }
                let printed = Secret::new(output.stdout.expose().trim());
                jwt::token(printed, "the ID token command's output")?
            }
        };
        Ok(token.secret().clone())
    }
}

impl Display for Developer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Command { .. } => f.write_str("the ID token command's token"),
            Self::Login(login) => login.fmt(f),
            Self::Google(person) => write!(f, "your Google login ({})", person.flow()),
        }
    }
}
