//! A stored login as an identity. Each exchange renews the login with its refresh token, so a
//! person whom the provider has removed loses access to the remote cache when their cell token
//! expires.
//!
//! A renewal normally gives a new ID token. If the provider gives none, the login's first ID token
//! is used for as long as it lasts.

use std::fmt::{self, Display};
use std::time::Duration;

use jiff::Timestamp;

use super::provider::id_claims;
use super::record::{LoginFile, Record};
use crate::cache::Key;
use crate::cell::Gate;
use crate::cell::exchange::Subject;
use crate::internal::http::Refusal;
use crate::login::{Entry, Issued, Storage};
use crate::{Context, Error, ErrorKind, Result, Secret, Token, jwt};

/// No renewal starts with less time left than this. One that is cut short may use up the refresh
/// token and lose its replacement.
const LEAST_TIME: Duration = Duration::from_secs(2);
/// An ID token with less time left than this might expire on its way to the gate.
const ID_TOKEN_MARGIN: Duration = Duration::from_secs(5);

pub(in crate::cell) struct StoredLogin {
    file: LoginFile,
    id: String,
    issuer: String,
    command: String,
}

impl StoredLogin {
    pub(in crate::cell) fn find(cx: &Context, gate: &Gate) -> Result<Option<Self>> {
        let Ok(file) = LoginFile::of(cx, gate) else {
            return Ok(None);
        };
        Ok(file.load()?.map(|record| Self {
            file,
            id: record.id,
            issuer: record.issuer,
            command: gate.login_command(),
        }))
    }

    fn error(&self, kind: ErrorKind, cause: impl Display) -> Error {
        Error::new(kind, cause, format!("run `{}`", self.command))
    }

    /// When the login ends, if its provider has given no ID token since the first.
    pub(super) fn lasts_until(&self) -> Option<Timestamp> {
        first_id_token(&self.file.load().ok()??)?.expires_at()
    }

    /// Makes the refresh grant. Some providers give an ID token only if `scope` has `openid`, and
    /// others refuse a scope that they didn't grant, or any at all. So each of the record's scopes
    /// is tried in turn, and those that are refused are removed from it.
    fn renew(&self, cx: &Context, record: &mut Record, refresh_token: &Secret) -> Result<Issued> {
        loop {
            if cx.budget(LEAST_TIME) < LEAST_TIME {
                let cause = format!("there was no time left to renew {self}");
                return Err(Error::new(ErrorKind::Unavailable, cause, "try again"));
            }
            let mut fields = vec![("grant_type", "refresh_token")];
            fields.extend((record.renewal_scopes.first()).map(|scope| ("scope", scope.as_str())));
            let secrets = [("refresh_token", refresh_token)];
            let request = record
                .client()
                .form(record.token_url.clone(), &fields, &secrets);
            let request = request.full_timeout_per_attempt();
            let mut may_be_the_scope = false;
            let explain = |refusal: Refusal| {
                may_be_the_scope = matches!(&*refusal.code, "invalid_scope" | "invalid_request");
                self.not_renewed(&refusal)
            };
            let outcome = Issued::request(cx, || Ok(request.clone()), explain);
            if !may_be_the_scope || record.renewal_scopes.is_empty() {
                return outcome;
            }
            record.renewal_scopes.remove(0);
        }
    }

    fn not_renewed(&self, refusal: &Refusal) -> Error {
        match refusal.code.as_str() {
            "invalid_grant" => self.error(
                ErrorKind::Expired,
                format!("{self} has expired or was revoked: {refusal}"),
            ),
            _ => self.error(
                ErrorKind::Refused,
                format!("{self} can't be renewed: {refusal}"),
            ),
        }
    }

    /// The ID token that a renewal gave, else the first one while it lasts.
    fn id_token(&self, cx: &Context, record: &Record, issued: &Issued) -> Result<Token> {
        if issued.has_id_token() {
            return issued.id_token();
        }
        let is_live = |token: &Token| token.time_left(cx.now()) > Some(ID_TOKEN_MARGIN);
        first_id_token(record).filter(is_live).ok_or_else(|| {
            let cause = format!("{self} has expired, and renewing it gave no new ID token");
            self.error(ErrorKind::Expired, cause)
        })
    }
}

fn first_id_token(record: &Record) -> Option<Token> {
    jwt::token(record.first_id_token.clone()?, "the stored login").ok()
}

impl Subject for StoredLogin {
    fn key(&self) -> Key {
        Key::default().with("cell_login", &self.id)
    }

    fn is_a_login(&self) -> bool {
        true
    }

    fn token(&self, cx: &Context) -> Result<Secret> {
        // Read the refresh token under the lock, so that it is the latest. A provider that rotates
        // refresh tokens ends the whole login if one is used twice.
        let lock = self.file.lock(cx)?;
        let mut record =
            (self.file.load()?.filter(|record| record.id == self.id)).ok_or_else(|| {
                let cause = "not authenticated: the login has ended or changed";
                self.error(ErrorKind::NotAuthenticated, cause)
            })?;
        let entry = Entry {
            id: &self.id,
            login: &self.command,
        };
        let current = record.refresh_token.read(cx, &entry)?;
        if record.refresh_token.storage() == Storage::File {
            // Check that the file can be written. On a full disk, the refresh token would be used
            // up and its replacement lost.
            (self.file.save(&lock, &record))
                .map_err(|error| error.during("the login can't be renewed"))?;
        }
        let scopes_before = record.renewal_scopes.len();
        let issued = self.renew(cx, &mut record, &current)?;
        let rotated = (issued.refresh_token()).filter(|new| new.expose() != current.expose());
        if let Some(new) = rotated {
            record.refresh_token.rotate(cx, &entry, new);
        }
        let dropped_first = issued.has_id_token() && record.first_id_token.take().is_some();
        if (rotated.is_some() || dropped_first || record.renewal_scopes.len() != scopes_before)
            && let Err(error) = self.file.save(&lock, &record)
        {
            cx.warn(error.during("the renewed login can't be saved"));
        }

        let token = self.id_token(cx, &record, &issued)?;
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
