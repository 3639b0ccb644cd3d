//! Finds Google credentials for a caller that can do without them, such as a public download.

use std::time::Duration;

use super::{Credentials, Options};
use crate::cache::{Key, Marker};
use crate::{Context, ErrorKind, Result, vars};

/// How long to remember that there is no metadata server.
const ABSENCE_LIFETIME: Duration = Duration::from_secs(60);

/// Like [`Credentials::resolve`], but a machine with no credentials probes for a metadata server
/// once a minute, instead of at every call. A new login is still noticed at once.
pub fn optional_credentials(cx: &Context, options: &Options) -> Result<Credentials> {
    let with_var = |key: Key, name: &&str| key.with(name, cx.var(name).unwrap_or_default());
    let absence = Key::default().with("no metadata server", "").with_machine();
    let absence = vars::METADATA_HOST.iter().fold(absence, with_var);
    let absence = with_var(absence, &vars::NO_GCE_CHECK);
    if Marker::get(cx, &absence).is_some() {
        return Credentials::resolve(&cx.with_var(vars::NO_GCE_CHECK, "true"), options);
    }
    Credentials::resolve(cx, options).inspect_err(|error| {
        if error.kind() == ErrorKind::NotAuthenticated {
            Marker::set(cx, &absence, ABSENCE_LIFETIME);
        }
    })
}
