//! The current time, in the formats that the services use.

use jiff::Timestamp;

/// Seconds since the epoch.
pub(crate) fn now() -> i64 {
    Timestamp::now().as_second()
}

/// Whole seconds, since gcloud accepts no fraction.
pub(crate) fn rfc3339(second: i64) -> String {
    Timestamp::from_second(second)
        .unwrap_or(Timestamp::MAX)
        .to_string()
}
