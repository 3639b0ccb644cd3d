//! Logs out: revokes the refresh token at the provider, and removes the login from this machine.

use super::record::{LoginFile, Record};
use crate::cell::Gate;
use crate::internal::http;
use crate::login::Entry;
use crate::{Context, Result, cache};

/// A login that has been removed from this machine.
#[derive(Debug)]
pub struct Ended {
    /// The gate that it was for. It is `None` if the login's file was damaged.
    pub gate: Option<Gate>,
    /// Whether the refresh token was revoked. It is false if the provider has no revocation
    /// endpoint.
    pub revoked: Result<bool>,
}

/// Ends the logins at `gates`, or with no gate named, every login. Cached tokens go too.
pub fn log_out(cx: &Context, gates: &[Gate]) -> Result<Vec<Ended>> {
    let files = match gates {
        [] => LoginFile::all(cx),
        _ => gates
            .iter()
            .filter_map(|gate| LoginFile::of(cx, gate).ok())
            .collect(),
    };
    let mut ended = Vec::new();
    for file in files.iter().filter(|file| file.exists()) {
        let lock = file.lock(cx)?;
        ended.extend(file.load().transpose().map(|record| match record {
            Ok(record) => end(cx, &record),
            Err(damaged) => Ended {
                gate: None,
                revoked: Err(damaged),
            },
        }));
        file.remove(&lock)?;
    }
    cache::clear(cx)?;
    Ok(ended)
}

fn end(cx: &Context, record: &Record) -> Ended {
    let gate = Gate::at(record.exchange_url.clone());
    let entry = Entry {
        id: &record.id,
        login: &gate.login_command(),
    };
    let revoked = revoke(cx, record, &entry);
    Ended {
        revoked: record.refresh_token.forget(cx, &entry).and(revoked),
        gate: Some(gate),
    }
}

/// Revokes the refresh token (RFC 7009).
fn revoke(cx: &Context, record: &Record, entry: &Entry<'_>) -> Result<bool> {
    let Some(url) = record.revocation_url.clone() else {
        return Ok(false);
    };
    let request = record.client().form(
        url,
        &[("token_type_hint", "refresh_token")],
        &[("token", &record.refresh_token.read(cx, entry)?)],
    );
    http::send(cx, &request)?.success("end the session at the provider")?;
    Ok(true)
}
