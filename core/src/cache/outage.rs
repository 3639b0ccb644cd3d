//! Remembers that a service gave no answer, so that not every caller waits for it again.

use std::time::Duration;

use super::key::Key;
use super::outcome::{Failure, Outcome};
use super::store;
use crate::{Context, Freshness, Result};

/// A failure isn't remembered if the call had less time than this before its deadline, since the
/// service may be fine.
const MIN_TIME_FOR_OUTAGE: Duration = Duration::from_secs(1);

/// Runs `call`, unless a call to `service` met an outage in the last minute. In that case it
/// returns the same error at once. Refusals and other errors aren't remembered.
pub fn unless_down<T>(
    cx: &Context,
    service: &Key,
    call: impl FnOnce(&Context) -> Result<T>,
) -> Result<T> {
    let key = service.clone().with("down", "");
    if let Some(Outcome::Failure(failure)) = store::peek(cx, &key, Freshness::MOMENTARY) {
        return Err(failure.into_error());
    }
    let had_time = cx.budget(MIN_TIME_FOR_OUTAGE) == MIN_TIME_FOR_OUTAGE;
    call(cx).inspect_err(|error| {
        if had_time && error.is_outage() {
            store::try_write(cx, &key, &Outcome::Failure(Failure::new(cx, error)));
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Error, ErrorKind};

    #[test]
    fn an_outage_stops_later_calls_to_that_service_only() {
        let home = tempfile::tempdir().unwrap();
        let cx = Context::from_vars([("HALLPASS_HOME", home.path())]);
        let service = |name| Key::default().with("service", name);
        let fail = |_: &Context| Err::<(), _>(Error::new(ErrorKind::Unavailable, "silent", "wait"));
        let succeed = |_: &Context| Ok(());

        unless_down(&cx.with_deadline(Duration::ZERO), &service("a"), fail).unwrap_err();
        unless_down(&cx, &service("a"), succeed).unwrap();

        unless_down(&cx, &service("a"), fail).unwrap_err();
        let remembered = unless_down(&cx, &service("a"), succeed).unwrap_err();
        assert!(remembered.is_outage());
        assert_eq!(remembered.reason(), "silent");
        unless_down(&cx, &service("b"), succeed).unwrap();
    }
}
