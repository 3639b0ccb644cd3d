//! Accounting for the memory that calls hold. Every call and every chunk of data is charged to an
//! account until it is dropped. An account may hold only a fraction of the memory that is still
//! free. So the sum stays under the limit, and an account that takes all it can still leaves room
//! for others.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;

use super::rate::{self, RateLimiter, SECOND};
use crate::policy::{Reason, Refusal};

/// The fixed cost of a call: its task, its streams, and the first few KiB in each direction.
const CALL_BYTES: usize = 16 << 10;
/// The memory overhead of one header.
const HEADER_BYTES: usize = 128;

#[derive(Default)]
struct Total {
    limit: AtomicU64,
    held: AtomicU64,
}

/// The gate's memory budget, and the accounts that don't belong to a tenant.
pub(crate) struct Memory {
    total: Arc<Total>,
    /// Calls without a valid token that may still be forwarded, and calls that wait for an issuer's
    /// keys.
    pub(crate) anonymous: Account,
    /// Calls whose token's tenant has no entry in the config, such as `system`, until their
    /// instance name has been read.
    pub(crate) unrouted: Account,
    /// Calls that will be refused for their token, health checks, and the gate's own HTTP pages.
    pub(crate) unauthenticated: Account,
    /// Requests to the token endpoints.
    pub(crate) exchanges: Account,
}

impl Memory {
    pub(crate) fn new(limit: u64) -> Self {
        let total = Arc::<Total>::default();
        total.limit.store(limit, Relaxed);
        Self {
            anonymous: Account::new(&total, 2),
            unrouted: Account::new(&total, 2),
            unauthenticated: Account::new(&total, 8),
            exchanges: Account::new(&total, 8),
            total,
        }
    }

    pub(crate) fn set_limit(&self, limit: u64) {
        self.total.limit.store(limit, Relaxed);
    }

    pub(crate) fn held(&self) -> u64 {
        self.total.held.load(Relaxed)
    }

    pub(super) fn tenant_account(&self) -> Account {
        Account::new(&self.total, 1)
    }
}

/// A handle to one share of the budget. Clones refer to the same share.
#[derive(Clone)]
pub(crate) struct Account(Arc<Ledger>);

struct Ledger {
    total: Arc<Total>,
    /// The account may hold at most the free memory divided by this.
    divisor: u64,
    held: AtomicU64,
    /// Spaces out the refusals that limits cause. See [`Account::pause`].
    refusals: RateLimiter,
}

/// Some bytes that count against an account until this is dropped.
pub(crate) struct Charge {
    account: Account,
    bytes: u64,
}

impl Account {
    fn new(total: &Arc<Total>, divisor: u64) -> Self {
        Self(Arc::new(Ledger {
            total: Arc::clone(total),
            divisor,
            held: AtomicU64::new(0),
            refusals: RateLimiter::default(),
        }))
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(crate) fn charge(&self, bytes: usize) -> Result<Charge, Refusal> {
        self.take(bytes, 1)
    }

    /// Reserves the fixed cost of one call. The account's share is doubled for this, so that small
    /// calls still pass when stalled transfers have used up the share for data.
    pub(crate) fn reserve_call(&self, headers: &HeaderMap) -> Result<Charge, Refusal> {
        let sizes = headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len());
        self.take(
            CALL_BYTES + headers.len() * HEADER_BYTES + sizes.sum::<usize>(),
            2,
        )
    }

    fn take(&self, bytes: usize, shares: u64) -> Result<Charge, Refusal> {
        let (ledger, bytes) = (&*self.0, bytes as u64);
        let own = ledger.held.fetch_add(bytes, Relaxed) + bytes;
        let all = ledger.total.held.fetch_add(bytes, Relaxed) + bytes;
        let charge = Charge {
            account: self.clone(),
            bytes,
        };
        let free = ledger.total.limit.load(Relaxed).saturating_sub(all);
        if own * ledger.divisor > free * shares {
            return Err(Reason::Overloaded.because(
                "calls like this one hold their whole share of the gate's memory; try again, or raise `max_buffer_mib`",
            ));
        }
        Ok(charge)
    }

    /// How long to delay a refusal that a limit caused. Without the delay, a caller that retries at
    /// once would cost the gate as much CPU as one that is served.
    pub(crate) fn pause(&self) -> Option<Duration> {
        const LONGEST: u64 = 2 * SECOND;
        let ahead = self.0.refusals.take(rate::now(), SECOND / 1000, LONGEST);
        rate::wait(ahead.unwrap_or(LONGEST), SECOND / 50)
    }
}

impl Charge {
    pub(crate) fn grow(&mut self, bytes: usize) -> Result<(), Refusal> {
        self.bytes += std::mem::take(&mut self.account.charge(bytes)?.bytes);
        Ok(())
    }

    /// Raises the charge to `bytes`, if it is less.
    pub(crate) fn grow_to(&mut self, bytes: usize) -> Result<(), Refusal> {
        match (bytes as u64).saturating_sub(self.bytes) {
            0 => Ok(()),
            more => self.grow(more as usize),
        }
    }

    /// Ties the charge to `data`, so that it lasts until the last slice of the data is dropped.
    pub(crate) fn attach(self, data: impl AsRef<[u8]> + Send + 'static) -> Bytes {
        struct Charged<T> {
            data: T,
            _charge: Charge,
        }
        impl<T: AsRef<[u8]>> AsRef<[u8]> for Charged<T> {
            fn as_ref(&self) -> &[u8] {
                self.data.as_ref()
            }
        }
        Bytes::from_owner(Charged {
            data,
            _charge: self,
        })
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        let ledger = &self.account.0;
        ledger.held.fetch_sub(self.bytes, Relaxed);
        ledger.total.held.fetch_sub(self.bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_greedy_tenant_gets_half_of_what_is_left_and_all_comes_back() {
        let memory = Memory::new(64 << 20);
        let fill = |account: Account| -> Vec<_> {
            let chunks = std::iter::from_fn(|| account.charge(1 << 20).ok()).collect();
            assert!(account.reserve_call(&HeaderMap::new()).is_ok());
            chunks
        };
        let held = [(); 3].map(|()| fill(memory.tenant_account()));
        assert_eq!(held.each_ref().map(Vec::len), [32, 16, 8]);

        let slice = held
            .into_iter()
            .flatten()
            .next()
            .unwrap()
            .attach([0; 9])
            .slice(..1);
        assert_eq!(memory.held(), 1 << 20);
        drop(slice);
        assert_eq!(memory.held(), 0);
    }
}
