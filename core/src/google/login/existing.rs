//! Logs in with credentials that already exist, without a browser.

use crate::google::credentials::Credentials;
use crate::google::login_record::Record;
use crate::google::options::Options;
use crate::{Context, Result};

/// Logs in with credentials that already exist: checks that they give a token, then remembers the
/// flow, scopes and impersonation in `options` for later calls. A stored browser login is kept.
pub fn log_in_with(cx: &Context, options: &Options) -> Result<Credentials> {
    let trial = Record::load(cx)?.remembering(options);
    let credentials = Credentials::resolve_with(cx, options, &trial)?;
    credentials.token()?;
    let lock = Record::lock(cx)?;
    Record::load(cx)?.remembering(options).save(cx, &lock)?;
    Ok(credentials)
}
