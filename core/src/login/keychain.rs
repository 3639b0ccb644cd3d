//! Stores refresh tokens in the OS keychain. A locked keychain blocks on a prompt, so every call
//! has a time limit.

use std::time::Duration;

use crate::{Context, Error, ErrorKind, Result, Secret, vars};

/// The time limit of a keychain call. It is long enough to type a password into the prompt.
const TIME_LIMIT: Duration = Duration::from_secs(30);

#[cfg_attr(not(feature = "keychain"), allow(dead_code))]
enum Call {
    Get,
    Set(Secret),
    Delete,
}

/// The keychain entry for one login's refresh token.
pub(crate) struct Entry<'a> {
    pub(crate) id: &'a str,
    /// The command that logs in again, for error messages.
    pub(crate) login: &'a str,
}

pub(super) fn get(cx: &Context, entry: &Entry<'_>) -> Result<Secret> {
    call(cx, entry, Call::Get)?.ok_or_else(|| {
        let cause = "not authenticated: the login is gone from the keychain";
        Error::new(
            ErrorKind::NotAuthenticated,
            cause,
            format!("run `{}`", entry.login),
        )
    })
}

pub(super) fn set(cx: &Context, entry: &Entry<'_>, token: &Secret) -> Result<()> {
    call(cx, entry, Call::Set(token.clone())).map(drop)
}

pub(super) fn delete(cx: &Context, entry: &Entry<'_>) -> Result<()> {
    call(cx, entry, Call::Delete).map(drop)
}

fn call(cx: &Context, entry: &Entry<'_>, call: Call) -> Result<Option<Secret>> {
    let unavailable = |why: &str| {
        Error::new(
            ErrorKind::Unavailable,
            format!("the keychain can't be used: {why}"),
            format!("unlock it, or run `{}=off {}`", vars::KEYCHAIN, entry.login),
        )
    };
    if cx.var(vars::KEYCHAIN).as_deref() == Some("off") {
        return Err(unavailable(&format!("{} is off", vars::KEYCHAIN)));
    }
    let (sender, receiver) = std::sync::mpsc::channel();
    let id = entry.id.to_owned();
    // The call can't be cancelled, so a thread that hangs is left behind.
    std::thread::spawn(move || sender.send(perform(&id, &call)));
    match receiver.recv_timeout(cx.budget(TIME_LIMIT)) {
        Ok(result) => result.map_err(|why| unavailable(&why)),
        Err(_) => Err(unavailable("it didn't answer in time")),
    }
}

#[cfg(feature = "keychain")]
fn perform(id: &str, call: &Call) -> std::result::Result<Option<Secret>, String> {
    let result = keyring::Entry::new("hallpass", id).and_then(|entry| match call {
        Call::Get => entry.get_password().map(|token| Some(Secret::new(token))),
        Call::Set(token) => entry.set_password(token.expose()).map(|()| None),
        Call::Delete => entry.delete_credential().map(|()| None),
    });
    match result {
        Err(keyring::Error::NoEntry) if !matches!(call, Call::Set(_)) => Ok(None),
        Err(keyring::Error::NoDefaultStore) => Err("this session has none".to_owned()),
        other => other.map_err(|error| error.to_string()),
    }
}

#[cfg(not(feature = "keychain"))]
fn perform(_: &str, _: &Call) -> std::result::Result<Option<Secret>, String> {
    Err("this build has no keychain support".to_owned())
}
