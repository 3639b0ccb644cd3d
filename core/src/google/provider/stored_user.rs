//! The provider for a stored browser login.

use super::refresh::{Grant, Refreshing};
use crate::cache::Key;
use crate::google::endpoints;
use crate::google::login_record::{self, LOGIN, Record};
use crate::google::oauth::Issued;
use crate::google::scopes::Scopes;
use crate::{Context, Error, ErrorKind, Result};

pub(in crate::google) struct StoredUser {
    id: String,
    grant: Grant,
}

impl StoredUser {
    pub(in crate::google) fn new(cx: &Context, record: &Record) -> Result<Option<Self>> {
        let Some(user) = record.user.clone() else {
            return Ok(None);
        };
        let grant = Grant {
            token_url: endpoints::token(cx, None)?,
            client_id: user.client_id,
            client_secret: user.client_secret,
            workforce: false,
            email: user.email,
            login: LOGIN,
        };
        Ok(Some(Self { id: user.id, grant }))
    }
}

impl Refreshing for StoredUser {
    fn grant(&self) -> &Grant {
        &self.grant
    }

    fn login_key(&self) -> Key {
        Key::default().with("login", &self.id)
    }

    fn refresh(&self, cx: &Context, scopes: &Scopes) -> Result<Issued> {
        // The lock ensures that the refresh token is the latest and that no other process uses it
        // meanwhile. In a read-only home there is no lock, but no process can rotate the token
        // there either.
        let lock = match Record::lock(cx) {
            Err(error) if error.kind() != ErrorKind::Io => return Err(error),
            other => other,
        };
        let mut record = Record::load(cx)?;
        let Some(user) = record.user.as_mut().filter(|user| user.id == self.id) else {
            let cause = "not authenticated: the login has ended or changed";
            return Err(Error::new(
                ErrorKind::NotAuthenticated,
                cause,
                format!("try again, or run `{LOGIN}`"),
            ));
        };
        scopes.check_within(&Scopes::new(&user.granted_scopes), LOGIN)?;
        let current = user.refresh_token(cx)?;
        let issued = self.grant.redeem(cx, &current, None, scopes)?;

        if let Some(new) = issued
            .refresh_token()
            .filter(|new| new.expose() != current.expose())
        {
            user.refresh_token
                .rotate(cx, &login_record::entry(&self.id), new);
            if let Err(error) = lock.and_then(|lock| record.save(cx, &lock)) {
                cx.warn(error.during("the login's new refresh token can't be kept"));
            }
        }
        Ok(issued)
    }
}
