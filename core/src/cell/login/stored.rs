//! A stored login as an identity: each exchange gets a new ID token, by the refresh grant. None is
//! cached, so a person whom the provider has removed loses the cache with their next cell token.

use std::fmt::{self, Display};
use std::time::Duration;

use super::provider::id_claims;
use super::record::{Place, Record};
use crate::cache::Key;
use crate::cell::Gate;
use crate::cell::exchange::Subject;
use crate::internal::http::{Refusal, Request};
use crate::login::{Entry, Issued, Storage};
use crate::{Context, Error, ErrorKind, Result, Secret};

/// A refresh that is cut short may spend the token and lose its successor, so none starts with less.
const LEAST_TIME: Duration = Duration::from_secs(2);

pub(in crate::cell) struct StoredLogin {
    place: Place,
    id: String,
    issuer: String,
    command: String,
}

impl StoredLogin {
    pub(in crate::cell) fn find(cx: &Context, gate: &Gate) -> Result<Option<Self>> {
        let Ok(place) = Place::of(cx, gate) else {
            return Ok(None);
        };
        Ok(place.load()?.map(|record| Self {
            place,
            id: record.id,
            issuer: record.issuer,
            command: gate.login_command(),
        }))
    }

    fn error(&self, kind: ErrorKind, cause: impl Display) -> Error {
        Error::new(kind, cause, format!("run `{}`", self.command))
    }

    fn redeem(&self, cx: &Context, record: &Record, refresh_token: &Secret) -> Result<Issued> {
        if cx.budget(LEAST_TIME) < LEAST_TIME {
            let cause = format!("there was no time left to renew {self}");
            return Err(Error::new(ErrorKind::Unavailable, cause, "try again"));
        }
        let request = Request::form(
            record.token_url.clone(),
            &[
                ("grant_type", "refresh_token"),
                ("client_id", &record.client_id),
            ],
            &[("refresh_token", refresh_token)],
        )
        .unhurried();
        let explain = |refusal: Refusal| match refusal.code.as_str() {
            "invalid_grant" => self.error(
                ErrorKind::Expired,
                format!("{self} has expired or was revoked: {refusal}"),
            ),
            _ => self.error(
                ErrorKind::Refused,
                format!("{self} can't be renewed: {refusal}"),
            ),
        };
        Issued::request(cx, || Ok(request.clone()), explain)
    }
}

impl Subject for StoredLogin {
    fn key(&self) -> Key {
        Key::default().with("cell_login", &self.id)
    }

    fn is_a_login(&self) -> bool {
        true
    }

    fn token(&self, cx: &Context) -> Result<Secret> {
        // Under the lock the refresh token is the latest. A provider that rotates them ends the
        // whole login when one is spent twice.
        let lock = self.place.lock(cx)?;
        let mut record =
            (self.place.load()?.filter(|record| record.id == self.id)).ok_or_else(|| {
                let cause = "not authenticated: the login has ended or changed";
                self.error(ErrorKind::NotAuthenticated, cause)
            })?;
        let entry = Entry {
            id: &self.id,
            login: &self.command,
        };
        let current = record.refresh_token.read(cx, &entry)?;
        if record.refresh_token.storage() == Storage::File {
            // On a full disk, the token would be spent and its successor lost.
            (self.place.save(&lock, &record))
                .map_err(|error| error.during("the login can't be renewed"))?;
        }
        let issued = self.redeem(cx, &record, &current)?;
        if let Some(new) = issued
            .refresh_token()
            .filter(|new| new.expose() != current.expose())
        {
            record.refresh_token.rotate(cx, &entry, new);
            if let Err(error) = self.place.save(&lock, &record) {
                cx.warn(error.during("the login's new refresh token can't be kept"));
            }
        }

        let token = issued.id_token().map_err(|error| {
            error.with_next_step("the provider must give an ID token when a login is renewed")
        })?;
        let subject = id_claims(&token, &record.issuer, &record.client_id)?.text("sub");
        if subject.as_ref() != Some(&record.subject) {
            let cause = format!("{self} was renewed for another person");
            return Err(self.error(ErrorKind::Refused, cause));
        }
        Ok(token.secret().clone())
    }
}

impl Display for StoredLogin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "your login at {}", self.issuer)
    }
}
