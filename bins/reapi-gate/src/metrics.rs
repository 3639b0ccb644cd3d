//! Prometheus metrics. No label holds text that a caller chose.

use std::fmt::{self, Write};
use std::time::Duration;

use prometheus_client::encoding::{EncodeLabelSet, EncodeLabelValue, LabelValueEncoder, text};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::policy::{Decision, Mode, Reason, Rpc, Tenant};

#[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
struct Request {
    rpc: &'static str,
    tenant: Option<Tenant>,
    outcome: &'static str,
    reason: Option<&'static str>,
}

impl EncodeLabelValue for Tenant {
    fn encode(&self, encoder: &mut LabelValueEncoder<'_>) -> fmt::Result {
        encoder.write_str(self.as_str())
    }
}

type By<Value, Metric> = Family<[(&'static str, Value); 1], Metric>;

/// What is looked up when the page is asked for, and not counted as it happens.
pub(crate) struct Readings<'a> {
    pub(crate) mode: Mode,
    /// Each issuer, how many keys it has, and whether its last fetch failed.
    pub(crate) issuers: Vec<(&'a str, usize, bool)>,
    pub(crate) audit_backlog: usize,
}

pub(crate) struct Metrics {
    requests: Family<Request, Counter>,
    durations: By<&'static str, Histogram>,
    upstream_failures: By<Tenant, Counter>,
    reloads: By<&'static str, Counter>,
    pub(crate) connections: Gauge,
    pub(crate) unaudited: Counter,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        Self {
            requests: Family::default(),
            durations: Family::new_with_constructor(|| {
                Histogram::new(exponential_buckets(0.00025, 4.0, 11))
            }),
            upstream_failures: Family::default(),
            reloads: Family::default(),
            connections: Gauge::default(),
            unaudited: Counter::default(),
        }
    }

    pub(crate) fn count_request(&self, decision: Decision) {
        let Decision {
            rpc,
            tenant,
            outcome,
            reason,
        } = decision;
        self.requests
            .get_or_create(&Request {
                rpc,
                tenant,
                outcome,
                reason: reason.map(Reason::name),
            })
            .inc();
    }

    pub(crate) fn time_call(&self, rpc: Rpc, took: Duration) {
        self.durations
            .get_or_create(&[("rpc", rpc.name())])
            .observe(took.as_secs_f64());
    }

    pub(crate) fn count_upstream_failure(&self, tenant: &Tenant) {
        self.upstream_failures
            .get_or_create(&[("tenant", tenant.clone())])
            .inc();
    }

    pub(crate) fn count_reload(&self, succeeded: bool) {
        self.reloads
            .get_or_create(&[("result", if succeeded { "ok" } else { "failed" })])
            .inc();
    }

    pub(crate) fn render(&self, now: &Readings<'_>) -> String {
        let amount = |count: usize| i64::try_from(count).unwrap_or(i64::MAX);
        let (keys, failing) = (
            By::<String, Gauge>::default(),
            By::<String, Gauge>::default(),
        );
        for &(issuer, held, is_failing) in &now.issuers {
            let label = [("issuer", issuer.replace(['"', '\\', '\n'], "_"))];
            keys.get_or_create(&label).inc_by(amount(held));
            failing.get_or_create(&label).inc_by(is_failing.into());
        }
        let (backlog, mode) = (<Gauge>::default(), By::<&str, Gauge>::default());
        backlog.set(amount(now.audit_backlog));
        mode.get_or_create(&[("mode", now.mode.name())]).set(1);

        let mut all = Registry::with_prefix("reapi_gate");
        all.register(
            "requests",
            "RPCs and exchanges, by decision",
            self.requests.clone(),
        );
        all.register(
            "call_duration_seconds",
            "Time that forwarded calls took",
            self.durations.clone(),
        );
        all.register(
            "upstream_failures",
            "Calls that their upstream failed",
            self.upstream_failures.clone(),
        );
        all.register("reloads", "Reloads of the config", self.reloads.clone());
        all.register(
            "connections",
            "Open connections from callers",
            self.connections.clone(),
        );
        all.register("issuer_keys", "Keys held for an issuer", keys);
        all.register(
            "issuer_failing",
            "Whether the last fetch of an issuer's keys failed",
            failing,
        );
        all.register(
            "audit_backlog_bytes",
            "Audit rows that couldn't be written yet",
            backlog,
        );
        all.register(
            "unaudited_refusals",
            "Requests refused while the backlog was full",
            self.unaudited.clone(),
        );
        all.register("mode", "The mode in force", mode);
        let mut page = String::new();
        // Writing to memory can't fail.
        let _ = text::encode(&mut page, &all);
        page
    }
}
