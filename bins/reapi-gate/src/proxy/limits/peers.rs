//! Rate limits for each IP address, on the requests that need no valid token.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Mutex;

use super::rate::{self, Nanos, RateLimiter, SECOND};
use crate::audit::Record;
use crate::base::lock;
use crate::config::PeerLimits;
use crate::policy::{Reason, Refusal};

/// An address that has been idle may send this many seconds' worth of requests at once.
const BURST: Nanos = 5 * SECOND;
/// Once this many addresses are tracked, all further ones share one limit.
const MAX_PEERS: usize = 20_000;
const EVERYONE_ELSE: IpAddr = IpAddr::V6(Ipv6Addr::UNSPECIFIED);

#[derive(Clone, Copy)]
pub(crate) enum Activity {
    /// A call that is refused for its token.
    Refused,
    Anonymous,
    Exchange,
}

#[derive(Default)]
pub(crate) struct Peers(Mutex<Table>);

#[derive(Default)]
struct Table {
    peers: HashMap<IpAddr, Peer>,
    /// Allows one sweep for idle addresses each second.
    sweeps: RateLimiter,
}

#[derive(Default)]
struct Peer {
    /// Indexed by `Activity`.
    rates: [RateLimiter; 3],
    /// Limits how many audit rows are written for requests that exceed a rate limit.
    rows: RateLimiter,
}

impl Peers {
    /// Counts one request, and refuses it if `address` is past its limit. Such an address gets only
    /// one audit row a second, so that it can't fill the disk.
    pub(crate) fn admit(
        &self,
        limits: &PeerLimits,
        address: IpAddr,
        activity: Activity,
        record: &mut Record<'_>,
    ) -> Result<(), Refusal> {
        let (rate, what, key) = match activity {
            Activity::Refused => (
                limits.calls_per_second,
                "calls without a valid token",
                "calls",
            ),
            Activity::Anonymous => (
                limits.anonymous_calls_per_second,
                "anonymous calls",
                "anonymous_calls",
            ),
            Activity::Exchange => (limits.exchanges_per_second, "exchanges", "exchanges"),
        };
        let (mut table, now) = (lock(&self.0), rate::now());
        let peer = table.peer(address, now);
        let cost = SECOND / Nanos::from(rate);
        if peer.rates[activity as usize]
            .take(now, cost, BURST)
            .is_some()
        {
            return Ok(());
        }
        record.unwritten = peer.rows.take(now, SECOND, SECOND).is_none();
        Err(Reason::PeerLimited.because(format!(
            "this address makes more than {rate} {what} a second; slow down, or raise the gate's `peer_limits.{key}_per_second`"
        )))
    }
}

impl Table {
    fn peer(&mut self, address: IpAddr, now: Nanos) -> &Peer {
        let mut key = match address {
            // One host usually controls a whole /64, so that counts as one address.
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64 | 1).into(),
            v4 => v4,
        };
        if self.peers.len() >= MAX_PEERS && self.sweeps.take(now, SECOND, SECOND).is_some() {
            (self.peers).retain(|_, peer| !peer.rates.iter().all(|limiter| limiter.is_idle(now)));
        }
        if self.peers.len() >= MAX_PEERS && !self.peers.contains_key(&key) {
            key = EVERYONE_ELSE;
        }
        self.peers.entry(key).or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_addresses_stay_within_the_bound_and_a_network_is_one_peer() {
        let mut table = Table::default();
        let mut call = |bits: u128, now| {
            let peer = table.peer(Ipv6Addr::from_bits(bits).into(), now);
            (
                peer.rates[0].take(now, BURST, BURST).is_some(),
                table.peers.len(),
            )
        };
        assert_eq!([call(1, 0), call(2, 0)], [(true, 1), (false, 1)]);
        let last = (1..30_000)
            .map(|network| call(network << 64, 0))
            .fold(None, |_, x| Some(x));
        assert_eq!(last, Some((false, MAX_PEERS + 1)));
        assert_eq!(call(7 << 100, BURST), (true, 1));
    }
}
