//! Everything that the mocks remember.

use std::collections::HashMap;
use std::net::SocketAddr;

use jiff::Timestamp;

use crate::aws::Aws;
use crate::fault::Faults;
use crate::google::Google;
use crate::key::random;
use crate::log::Log;
use crate::{Behavior, Job};

pub(crate) struct World {
    /// `http://127.0.0.1:PORT`
    pub(crate) base: String,
    /// The cell's gate, once there is one.
    pub(crate) gate: Option<SocketAddr>,
    pub(crate) behavior: Behavior,
    pub(crate) faults: Faults,
    pub(crate) log: Log,
    pub(crate) secrets: Vec<String>,
    pub(crate) google: Google,
    pub(crate) aws: Aws,
    /// By request token.
    pub(crate) jobs: HashMap<String, Job>,
}

impl World {
    pub(crate) fn new(base: String) -> Self {
        let (google, aws) = (Google::new(), Aws::new());
        Self {
            base,
            gate: None,
            behavior: Behavior::default(),
            faults: Faults::default(),
            log: Log::default(),
            secrets: [&google.client_secret, &aws.secret_key, &aws.session_token]
                .map(String::clone)
                .into(),
            google,
            aws,
            jobs: HashMap::new(),
        }
    }

    /// Makes a secret.
    pub(crate) fn secret(&mut self, prefix: &str) -> String {
        self.remember(format!("{prefix}{}", random()))
    }

    /// Notes a secret, for the tests that look for leaks.
    pub(crate) fn remember(&mut self, secret: String) -> String {
        self.secrets.push(secret.clone());
        secret
    }
}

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
