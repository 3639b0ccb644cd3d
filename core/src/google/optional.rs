//! Google's credentials for a download that may be public.

use std::ffi::OsString;
use std::time::Duration;

use super::{Credentials, Options};
use crate::cache::{self, Key};
use crate::token::expiry_after;
use crate::{Context, ErrorKind, Result, Secret, Token, vars};

/// A mark isn't used in its last half minute, so this is one minute.
const MARK_SECONDS: u64 = 90;

/// Like [`Credentials::resolve`], but a machine without any waits for a metadata server once a
/// minute, and not for every download. A login is noticed at once.
pub fn optional_credentials(cx: &Context, options: &Options) -> Result<Credentials> {
    let named = |key: Key, name: &&str| key.with(name, cx.var(name).unwrap_or_default());
    let mark = Key::default().with("no metadata server", "").with_machine();
    let mark = vars::METADATA_HOST.iter().fold(mark, named);
    let mark = named(mark, &vars::NO_GCE_CHECK);
    if cache::peek(cx, &mark).is_some() {
        let off = [vars::NO_GCE_CHECK, "true"].map(OsString::from);
        let cx = Context::from_vars(cx.vars().chain([(&off[0], &off[1])]))
            .with_deadline(cx.budget(Duration::MAX));
        return Credentials::resolve(&cx, options);
    }
    Credentials::resolve(cx, options).inspect_err(|error| {
        let until = expiry_after(cx.now(), Some(MARK_SECONDS));
        if error.kind() == ErrorKind::NotAuthenticated
            && let Ok(absent) = Token::new(Secret::new("absent"), until, "a mark")
        {
            cache::offer(cx, &mark, &absent);
        }
    })
}
