//! One tenant's limits, and how much of them it is using.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::rate::{self, Nanos, RateLimiter, SECOND};
use super::{Account, Memory};
use crate::config::TenantLimits;
use crate::metrics::Traffic;
use crate::policy::{Reason, Refusal};

pub(crate) struct Quota {
    limits: TenantLimits,
    usage: Arc<Usage>,
}

struct Usage {
    account: Account,
    traffic: Traffic,
    calls: RateLimiter,
    uploads: RateLimiter,
}

/// Counts as a call in flight until it is dropped.
pub(crate) struct InFlight<'a>(&'a AtomicU64);

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Quota {
    pub(crate) fn new(limits: TenantLimits, memory: &Memory, previous: Option<&Self>) -> Self {
        let unused = || {
            Arc::new(Usage {
                account: memory.tenant_account(),
                traffic: Traffic::default(),
                calls: RateLimiter::default(),
                uploads: RateLimiter::default(),
            })
        };
        let usage = previous.map_or_else(unused, |previous| Arc::clone(&previous.usage));
        Self { limits, usage }
    }

    pub(crate) fn account(&self) -> &Account {
        &self.usage.account
    }

    pub(crate) fn traffic(&self) -> &Traffic {
        &self.usage.traffic
    }

    /// Applies `calls_in_flight` and `calls_per_second` to a new call. An anonymous call is
    /// admitted only while half of each limit is free, so that anonymous callers can't shut out the
    /// tenant's own builds.
    pub(crate) fn admit(&self, is_anonymous: bool) -> Result<InFlight<'_>, Refusal> {
        let share = |whole: u64| whole.div_ceil(if is_anonymous { 2 } else { 1 });
        let count = &self.traffic().in_flight;
        let (others, call) = (count.fetch_add(1, Relaxed), InFlight(count));
        if let Some(most) = self.limits.calls_in_flight.map(share)
            && others >= most
        {
            return Err(Reason::TooManyCalls.because(format!(
                "the tenant has {most} calls in flight; try again, or raise its `calls_in_flight`"
            )));
        }
        if let Some(rate) = self.limits.calls_per_second
            && self
                .usage
                .calls
                .take(rate::now(), SECOND / rate, share(SECOND).max(SECOND / rate))
                .is_none()
        {
            return Err(Reason::RateLimited.because(format!(
                "the tenant makes more than {rate} calls a second; try again, or raise its `calls_per_second`"
            )));
        }
        Ok(call)
    }

    pub(crate) fn limits_blobs(&self) -> bool {
        self.limits.max_blob_bytes.is_some()
    }

    pub(crate) fn check_blob(&self, size: u64) -> Result<(), Refusal> {
        match self.limits.max_blob_bytes {
            Some(most) if size > most => Err(Reason::TooLarge.because(format!(
                "a blob of {size} bytes is past the limit of {most}; leave it out of the cache, or raise the tenant's `max_blob_bytes`"
            ))),
            _ => Ok(()),
        }
    }

    /// Waits until the tenant may upload `bytes` more.
    pub(crate) async fn slow_upload(&self, bytes: usize) {
        /// Returns the cost to the limiter if the call is cancelled while it waits.
        struct Refund<'a>(&'a RateLimiter, Nanos);
        impl Drop for Refund<'_> {
            fn drop(&mut self) {
                self.0.give_back(self.1);
            }
        }
        let Some(rate) = self.limits.upload_mib_per_second else {
            return;
        };
        let cost = (bytes as u64).saturating_mul(SECOND) / rate.saturating_mul(1 << 20);
        let ahead = self.usage.uploads.take(rate::now(), cost, Nanos::MAX);
        if let Some(wait) = ahead.and_then(|ahead| rate::wait(ahead, SECOND / 10)) {
            let mut refund = Refund(&self.usage.uploads, cost);
            Box::pin(tokio::time::sleep(wait)).await;
            refund.1 = 0;
            drop(refund);
        }
    }
}
