//! An entry with no contents, which records that something was observed recently.

use std::time::Duration;

use jiff::Timestamp;

use super::entry::{Encoded, Value};
use super::key::Key;
use super::store;
use crate::{Context, Freshness, Secret};

/// One observation. Markers that were set at different times compare as different.
#[derive(PartialEq)]
pub(crate) struct Marker {
    id: String,
    expires_at: Timestamp,
}

impl Marker {
    /// The marker under `key`, if one was set and hasn't run out.
    pub(crate) fn get(cx: &Context, key: &Key) -> Option<Self> {
        store::peek(cx, key, Freshness::MOMENTARY)
    }

    /// Sets the marker under `key` for `duration`, if the cache can be written at once.
    pub(crate) fn set(cx: &Context, key: &Key, duration: Duration) {
        let marker = Self {
            id: format!("{:x}", fastrand::u128(..)),
            expires_at: cx.now() + duration + Freshness::MOMENT,
        };
        store::try_write(cx, key, &marker);
    }
}

impl Value for Marker {
    fn encode(&self, _: Timestamp) -> Option<Encoded> {
        Some(Encoded {
            text: Secret::new(&self.id),
            expires_at: self.expires_at,
        })
    }

    fn decode(stored: &Encoded) -> Option<Self> {
        Some(Self {
            id: stored.text.expose().to_owned(),
            expires_at: stored.expires_at,
        })
    }
}
