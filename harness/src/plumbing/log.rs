//! The record of who called what.

use std::fs::File;
use std::io::Write;

use jiff::Timestamp;
use serde::Serialize;

use super::Endpoint;

/// One HTTP call. It holds no secret.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Call {
    /// What was called.
    pub endpoint: Endpoint,
    /// The HTTP method.
    pub method: String,
    /// The path, without its query.
    pub path: String,
    /// The email or federated subject that the caller proved to be.
    pub caller: Option<String>,
    /// The account, secret, `BUCKET/OBJECT` or audience that it asked for.
    pub target: Option<String>,
    /// The scopes of the token that it was given.
    pub scopes: Vec<String>,
    /// The project that it asked to have billed.
    pub quota_project: Option<String>,
    /// The reply's status, or 0 when there was none.
    pub status: u16,
    /// Whether the reply was an injected fault.
    pub injected: bool,
}

#[derive(Default)]
pub(crate) struct Log {
    pub(crate) calls: Vec<Call>,
    pub(crate) file: Option<File>,
}

impl Log {
    pub(crate) fn record(&mut self, call: Call) {
        #[derive(Serialize)]
        struct Row<'a> {
            version: u8,
            ts: Timestamp,
            #[serde(flatten)]
            call: &'a Call,
        }
        if let Some(file) = &mut self.file {
            let row = Row {
                version: 1,
                ts: Timestamp::now(),
                call: &call,
            };
            let line = serde_json::to_string(&row).unwrap_or_default() + "\n";
            if let Err(error) = file.write_all(line.as_bytes()) {
                hallpass_core::internal::cli::say(format_args!(
                    "hallpass-harness: the request log ends here: {error}; check the free space"
                ));
                self.file = None;
            }
        }
        self.calls.push(call);
    }
}
