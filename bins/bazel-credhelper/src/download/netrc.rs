//! The host's `.netrc` entry. Bazel itself ignores `.netrc` for any host that has a helper.

use hallpass_core::Result;
use hallpass_core::cache::ExpiringSecret;

use crate::decision::{Owner, Request};
use crate::headers::{Headers, Origin};
use crate::netrc;

/// Sends the entry's login and password with HTTP Basic authentication. With `bearer`, it sends
/// only the password, as a bearer token.
pub(crate) fn headers(request: &Request, bearer: bool) -> Result<Headers> {
    let entry = netrc::entry(request.cx, request.target.host())?;
    let permit = request.permit(&Owner::Machine(&entry.machine))?;
    let origin = Origin::new("netrc", &entry.file);
    if bearer {
        let token = ExpiringSecret::undated(request.cx, entry.password);
        return Headers::bearer(&permit, &token, origin);
    }
    Headers::basic(request.cx, &permit, &entry.login, &entry.password, origin)
}
