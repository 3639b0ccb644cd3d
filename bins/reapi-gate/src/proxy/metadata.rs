//! Rewriting a call's headers (its gRPC metadata) for the backend.

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::connection::CallerConnection;
use super::route::Route;
use crate::policy::{Caller, Reason, Refusal, header};

const RESOURCE_NAME: HeaderName = HeaderName::from_static(header::RESOURCE_NAME);
const SUBJECT: HeaderName = HeaderName::from_static("x-hallpass-subject");
const TENANT: HeaderName = HeaderName::from_static("x-hallpass-tenant");
const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// A longer subject is left out. A backend would refuse so large a header, and a truncated subject
/// could equal another caller's.
const MAX_SUBJECT_BYTES: usize = 1024;
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
const ESCAPED_WITH_SPACE: &AsciiSet = &ESCAPED.add(b' ');

/// The API lets a header repeat a request's resource name, and servers may route on it. So it must
/// agree with `given`, the name in the message.
pub(super) fn check_resource_name(headers: &HeaderMap, given: &str) -> Result<(), Refusal> {
    let differs =
        |(name, value): (&HeaderName, &HeaderValue)| name == RESOURCE_NAME && value != given;
    match headers.iter().any(differs) {
        true => Err(wrong_resource_name()),
        false => Ok(()),
    }
}

/// If the caller sent that header, sets it to `forwarded`. A call without a resource name loses it.
pub(super) fn rename_resource(
    headers: &mut HeaderMap,
    forwarded: Option<&str>,
) -> Result<(), Refusal> {
    if !headers.keys().any(|name| name == RESOURCE_NAME) {
        return Ok(());
    }
    match forwarded.map(HeaderValue::from_str) {
        Some(name) => headers.insert(RESOURCE_NAME, name.map_err(|_| wrong_resource_name())?),
        None => headers.remove(RESOURCE_NAME),
    };
    Ok(())
}

fn wrong_resource_name() -> Refusal {
    Reason::MalformedRequest.because(format!(
        "the header {} names another resource than the message; make them agree",
        header::RESOURCE_NAME
    ))
}

/// Removes the headers that must not be forwarded, and adds those that tell the backend who called.
pub(super) fn prepare_for_backend(
    headers: &mut HeaderMap,
    route: &Route,
    connection: &CallerConnection,
    caller: Option<&Caller>,
) {
    // Removing this first leaves most calls with nothing to collect below, which saves an
    // allocation.
    headers.remove(AUTHORIZATION);
    let listed = route.forward_headers.as_deref();
    let barred = headers
        .keys()
        .filter(|name| !header::passes(name.as_str(), listed));
    for name in barred.cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
    for (name, value) in [
        (SUBJECT, caller.and_then(|caller| subject(&caller.sub))),
        (TENANT, route.tenant_header.clone()),
        (FORWARDED_FOR, connection.forwarded_for.clone()),
    ] {
        if let Some(value) = value {
            headers.insert(name, value);
        }
    }
}

/// The headers of a call that the gate itself makes for a tenant. A backend may route on the
/// tenant's name.
pub(crate) fn own_metadata(route: &Route) -> HeaderMap {
    (route
        .tenant_header
        .iter()
        .map(|name| (TENANT, name.clone())))
    .collect()
}

/// Percent-encodes `sub`, since a gRPC header must be printable ASCII with no space at either end.
fn subject(sub: &str) -> Option<HeaderValue> {
    let escaped = match sub.starts_with(' ') || sub.ends_with(' ') {
        true => ESCAPED_WITH_SPACE,
        false => ESCAPED,
    };
    let text = std::borrow::Cow::from(utf8_percent_encode(sub, escaped));
    (text.len() <= MAX_SUBJECT_BYTES).then(|| HeaderValue::from_str(&text).ok())?
}
