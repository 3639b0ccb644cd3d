//! The JSON that Bazel sends and expects, as in EngFlow's credential helper specification.

use std::io::Read;

use hallpass_core::Result;
use hallpass_core::cell::MARGIN;
use hallpass_core::internal::{lenient, parse, text};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::headers::Headers;

#[derive(Deserialize)]
struct Request {
    #[serde(deserialize_with = "lenient::text")]
    uri: String,
}

pub(crate) fn read_uri(stdin: impl Read) -> Result<String> {
    let request = parse::json::<Request>(&text::read_from(stdin, "stdin")?, "stdin");
    let next_step = r#"send {"uri": "https://HOST/PATH"}, as Bazel does"#;
    Ok(request
        .map_err(|error| error.with_next_step(next_step))?
        .uri)
}

pub(crate) fn reply(headers: Option<&Headers>, now: Timestamp) -> Value {
    let Some(headers) = headers else {
        return json!({});
    };
    let values: Map<_, _> = (headers.values().iter())
        .map(|(name, value)| (name.clone(), json!([value.expose()])))
        .collect();
    json!({"headers": values, "expires": ask_again_at(headers.expires_at(), now)})
}

/// When Bazel should ask again. It is in whole seconds, because Bazel rejects a fraction.
fn ask_again_at(expiry: Timestamp, now: Timestamp) -> Timestamp {
    let (expiry, now) = (expiry.as_second(), now.as_second());
    let second = match expiry.saturating_sub_unsigned(MARGIN.as_secs()) {
        early if early > now => early,
        // Even a new token may have less time left than the margin. A time in the past would make
        // Bazel run the helper for every call, so let it keep the token for half of the time left.
        _ => now + (expiry - now) / 2,
    };
    Timestamp::from_second(second).unwrap_or(Timestamp::UNIX_EPOCH)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bazel_asks_again_a_minute_early_in_whole_seconds() {
        let now = "2027-01-05T10:00:00.7Z".parse().unwrap();
        let ask = |expiry: &str| ask_again_at(expiry.parse().unwrap(), now).to_string();
        assert_eq!(ask("2027-01-05T11:00:00.5Z"), "2027-01-05T10:59:00Z");
        assert_eq!(ask("2027-01-05T10:01:01Z"), "2027-01-05T10:00:01Z");
        assert_eq!(ask("2027-01-05T10:00:20Z"), "2027-01-05T10:00:10Z");
        assert_eq!(ask("2027-01-05T10:00:00.7Z"), "2027-01-05T10:00:00Z");
    }
}
