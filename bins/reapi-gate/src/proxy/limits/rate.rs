//! A lock-free rate limiter (the generic cell rate algorithm). Each event has a cost in time, which
//! is one over the rate. The limiter stores the time at which all events so far will have been paid
//! off.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Nanoseconds: either a duration, or a time counted from when the gate first read the clock.
pub(super) type Nanos = u64;

pub(super) const SECOND: Nanos = 1_000_000_000;

pub(super) fn now() -> Nanos {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_nanos().try_into().unwrap_or(Nanos::MAX)
}

#[derive(Default)]
pub(super) struct RateLimiter(AtomicU64);

impl RateLimiter {
    /// Admits an event unless that would leave more than `credit` unpaid. Returns the unpaid time,
    /// this event included.
    pub(super) fn take(&self, now: Nanos, cost: Nanos, credit: Nanos) -> Option<Nanos> {
        let ahead = |paid: Nanos| paid.saturating_sub(now).saturating_add(cost);
        let later = |paid| (ahead(paid) <= credit).then(|| now.saturating_add(ahead(paid)));
        self.0.fetch_update(Relaxed, Relaxed, later).ok().map(ahead)
    }

    /// Undoes a [`Self::take`] of `cost`.
    pub(super) fn give_back(&self, cost: Nanos) {
        let earlier = |paid: Nanos| Some(paid.saturating_sub(cost));
        let _ = self.0.fetch_update(Relaxed, Relaxed, earlier);
    }

    /// Whether every event has been paid off.
    pub(super) fn is_idle(&self, now: Nanos) -> bool {
        self.0.load(Relaxed) <= now
    }
}

/// How long to wait when the unpaid time `ahead` exceeds the allowed `burst`. It is `None`
/// otherwise.
pub(super) fn wait(ahead: Nanos, burst: Nanos) -> Option<Duration> {
    (ahead > burst).then(|| Duration::from_nanos(ahead - burst))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_the_credit_and_after_it_comes_the_rate() {
        let limiter = RateLimiter::default();
        let taken = |now| {
            (0..99)
                .filter_map(|_| limiter.take(now, SECOND / 10, SECOND))
                .count()
        };
        let times = [0, 0, SECOND / 10, SECOND / 2, 60 * SECOND];
        assert_eq!(times.map(taken), [10, 0, 1, 4, 10]);
        limiter.give_back(SECOND / 5);
        assert_eq!(taken(60 * SECOND), 2);
    }
}
