//! Ending a login: at the provider, in the keychain and on disk.

use super::record::{Place, Record};
use crate::cell::Gate;
use crate::internal::http;
use crate::login::Entry;
use crate::{Context, Result, cache};

/// A login that is gone from this machine.
#[derive(Debug)]
pub struct Ended {
    /// Whose it was, unless its file was damaged.
    pub gate: Option<Gate>,
    /// Whether the provider was told. One with no revocation endpoint can't be.
    pub revoked: Result<bool>,
}

/// Ends the logins at `gates`, or with no gate named, every login. Cached tokens go too.
pub fn log_out(cx: &Context, gates: &[Gate]) -> Result<Vec<Ended>> {
    let places = match gates {
        [] => Place::all(cx),
        _ => gates
            .iter()
            .filter_map(|gate| Place::of(cx, gate).ok())
            .collect(),
    };
    let mut ended = Vec::new();
    for place in places.iter().filter(|place| place.exists()) {
        let lock = place.lock(cx)?;
        ended.extend(place.load().transpose().map(|record| match record {
            Ok(record) => end(cx, &record),
            Err(damaged) => Ended {
                gate: None,
                revoked: Err(damaged),
            },
        }));
        place.remove(&lock)?;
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

/// RFC 7009.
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
