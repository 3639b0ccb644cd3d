//! Logs out.

use crate::google::endpoints;
use crate::google::login_record::Record;
use crate::internal::http::{self, Request};
use crate::{Context, Error, Result, cache, gcloud};

/// What [`log_out`] did. The local state is gone in every case.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct LoggedOut {
    /// Whether there was a login to end.
    pub had_login: bool,
    /// The error, if the refresh token couldn't be revoked or removed from the keychain.
    pub failure: Option<Error>,
}

/// Revokes the stored refresh token, and removes the login and every cached token. gcloud's
/// logins and credential files are left alone.
pub fn log_out(cx: &Context) -> Result<LoggedOut> {
    let mut outcome = LoggedOut::default();
    if Record::exists(cx) {
        let lock = Record::lock(cx)?;
        outcome.failure = Record::load(cx)
            .and_then(|record| revoke(cx, &record))
            .err();
        outcome.had_login = Record::remove(cx, &lock)?;
    }
    cache::clear(cx)?;
    Ok(outcome)
}

fn revoke(cx: &Context, record: &Record) -> Result<()> {
    let Some(user) = &record.user else {
        return Ok(());
    };
    let revoked = user.refresh_token(cx).and_then(|token| {
        let request = Request::form(
            endpoints::beside_token(cx, "revoke")?,
            &[],
            &[("token", &token)],
        )
        .network_defaults(gcloud::network);
        match http::send(cx, &request)? {
            reply if reply.refusal().code == "invalid_token" => Ok(()),
            // Google answers with JSON or nothing. Any other page may be a proxy's, and proves no
            // revocation.
            reply => match reply.success("")? {
                reply if reply.text()?.trim().is_empty() => Ok(()),
                reply => reply.json::<serde_json::Value>().map(drop),
            },
        }
    });
    revoked.and(user.forget(cx))
}
