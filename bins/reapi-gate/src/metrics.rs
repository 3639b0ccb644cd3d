//! Prometheus metrics. No label holds text that a caller chose.

use std::fmt::{self, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use prometheus_client::encoding::{EncodeLabelSet, EncodeLabelValue, LabelValueEncoder, text};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::policy::{CODE_NAMES, Code, Decision, Mode, Reason, Rpc, Tenant};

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

/// A metric with one label, whose values have the type `Value`.
type By<Value, Metric> = Family<[(&'static str, Value); 1], Metric>;

/// The counters for one tenant's calls that reached its backend.
#[derive(Default)]
pub(crate) struct Traffic {
    pub(crate) uploaded: Counter,
    pub(crate) downloaded: Counter,
    /// Calls that were ended midway for lack of memory.
    pub(crate) cut: Counter,
    pub(crate) in_flight: AtomicU64,
    hits: Counter,
    misses: Counter,
    /// By gRPC status code.
    responses: [Counter; CODE_NAMES.len()],
}

impl Traffic {
    /// Counts the status that a backend gave. One that gRPC doesn't define is `UNKNOWN`.
    pub(crate) fn count_response(&self, rpc: Rpc, status: Option<u8>) {
        const UNKNOWN: usize = 2;
        let known = status.and_then(|code| self.responses.get(usize::from(code)));
        known.unwrap_or(&self.responses[UNKNOWN]).inc();
        if rpc == Rpc::GetActionResult {
            if status == Some(Code::Ok as u8) {
                self.hits.inc();
            } else if status == Some(Code::NotFound as u8) {
                self.misses.inc();
            }
        }
    }
}

/// One tenant's part of [`Readings`].
pub(crate) struct TenantReadings<'a> {
    pub(crate) tenant: &'a Tenant,
    pub(crate) traffic: &'a Traffic,
    pub(crate) addresses_down: usize,
    pub(crate) folder: Option<FolderReadings>,
}

/// The current statistics of a folder store. Each metric's help text explains its field.
pub(crate) struct FolderReadings {
    pub(crate) bytes: u64,
    pub(crate) layer_bytes: u64,
    pub(crate) limit_bytes: u64,
    pub(crate) entries: u64,
    pub(crate) evictions: u64,
    pub(crate) layer_evictions: u64,
    pub(crate) evicted_idle_seconds: u64,
    pub(crate) damaged: u64,
    pub(crate) is_indexing: bool,
}

/// Current values, which the server collects for each request of `/metrics`.
pub(crate) struct Readings<'a> {
    pub(crate) mode: Mode,
    /// Each issuer, how many keys it has, and whether its last fetch failed.
    pub(crate) issuers: Vec<(&'a str, usize, bool)>,
    pub(crate) audit_backlog: usize,
    pub(crate) tenants: Vec<TenantReadings<'a>>,
    pub(crate) buffered: u64,
    pub(crate) buffer_limit: u64,
}

/// The metrics that are updated as things happen. They survive a reload.
pub(crate) struct Metrics {
    requests: Family<Request, Counter>,
    durations: By<&'static str, Histogram>,
    /// The histograms of `durations`, indexed by `Rpc`, so that a call needs no lookup by label.
    timers: [OnceLock<Histogram>; Rpc::ALL.len()],
    upstream_failures: By<Tenant, Counter>,
    reloads: By<&'static str, Counter>,
    reload_failing: Gauge,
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
            timers: Default::default(),
            upstream_failures: Family::default(),
            reloads: Family::default(),
            reload_failing: Gauge::default(),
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
        self.timers[rpc as usize]
            .get_or_init(|| self.durations.get_or_create(&[("rpc", rpc.name())]).clone())
            .observe(took.as_secs_f64());
    }

    pub(crate) fn count_upstream_failure(&self, tenant: &Tenant) {
        self.upstream_failures
            .get_or_create(&[("tenant", tenant.clone())])
            .inc();
    }

    pub(crate) fn count_reload(&self, succeeded: bool) {
        self.reload_failing.set((!succeeded).into());
        self.reloads
            .get_or_create(&[("result", if succeeded { "ok" } else { "failed" })])
            .inc();
    }

    /// The page for `/metrics`.
    pub(crate) fn render(&self, now: &Readings<'_>) -> String {
        let (keys, failing) = (
            By::<String, Gauge>::default(),
            By::<String, Gauge>::default(),
        );
        for &(issuer, held, is_failing) in &now.issuers {
            let label = [("issuer", issuer.replace(['"', '\\', '\n'], "_"))];
            keys.get_or_create(&label).inc_by(amount(held));
            failing.get_or_create(&label).inc_by(is_failing.into());
        }
        let mode = By::<&str, Gauge>::default();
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
            "reload_failing",
            "Whether the last reload was refused",
            self.reload_failing.clone(),
        );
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
            gauge(now.audit_backlog),
        );
        all.register(
            "unaudited_refusals",
            "Requests refused while the backlog was full",
            self.unaudited.clone(),
        );
        all.register("mode", "The mode in force", mode);
        all.register(
            "buffered_bytes",
            "Memory that calls hold",
            gauge(now.buffered),
        );
        all.register(
            "buffer_limit_bytes",
            "Memory that calls may hold",
            gauge(now.buffer_limit),
        );
        register_tenants(&mut all, &now.tenants);
        register_folders(&mut all, &now.tenants);
        let mut page = String::new();
        // Writing to memory can't fail.
        let _ = text::encode(&mut page, &all);
        page
    }
}

fn register_tenants(all: &mut Registry, tenants: &[TenantReadings<'_>]) {
    type Counters<'a> = Vec<(&'static str, &'a Counter)>;
    let mut split =
        |name: &str, help: &str, label: &'static str, by: fn(&Traffic) -> Counters<'_>| {
            let family = Family::<[(&'static str, String); 2], Counter>::default();
            for one in tenants {
                for (value, counter) in by(one.traffic) {
                    let labels = [
                        ("tenant", one.tenant.to_string()),
                        (label, value.to_owned()),
                    ];
                    family.get_or_create(&labels).inc_by(counter.get());
                }
            }
            all.register(name, help, family);
        };
    split(
        "action_cache_lookups",
        "Answers to GetActionResult",
        "result",
        |traffic| vec![("hit", &traffic.hits), ("miss", &traffic.misses)],
    );
    split(
        "transferred_bytes",
        "Bytes of forwarded messages",
        "direction",
        |traffic| {
            vec![
                ("upload", &traffic.uploaded),
                ("download", &traffic.downloaded),
            ]
        },
    );
    split(
        "upstream_responses",
        "Calls by their backend's status",
        "code",
        |traffic| CODE_NAMES.into_iter().zip(&traffic.responses).collect(),
    );

    let cut = By::<Tenant, Counter>::default();
    let (in_flight, down) = (
        By::<Tenant, Gauge>::default(),
        By::<Tenant, Gauge>::default(),
    );
    for one in tenants {
        let label = [("tenant", one.tenant.clone())];
        cut.get_or_create(&label).inc_by(one.traffic.cut.get());
        in_flight
            .get_or_create(&label)
            .set(amount(one.traffic.in_flight.load(Relaxed)));
        down.get_or_create(&label).set(amount(one.addresses_down));
    }
    all.register("cut_calls", "Calls ended midway for lack of memory", cut);
    all.register(
        "calls_in_flight",
        "Calls that are being forwarded",
        in_flight,
    );
    all.register(
        "upstream_addresses_down",
        "Addresses that took no connection",
        down,
    );
}

fn register_folders(all: &mut Registry, tenants: &[TenantReadings<'_>]) {
    /// A name, a help text, and how to get the value.
    type Series = (&'static str, &'static str, fn(&FolderReadings) -> u64);
    #[rustfmt::skip]
    const GAUGES: [Series; 6] = [
        ("store_bytes", "Disk space that a folder's entries and uploads take", |it| it.bytes),
        ("store_layer_bytes", "The part of that which only layers use", |it| it.layer_bytes),
        ("store_limit_bytes", "A folder's max_store_mib", |it| it.limit_bytes),
        ("store_entries", "Blobs and action results in a folder", |it| it.entries),
        ("store_evicted_idle_seconds", "How long the last trusted entry to be evicted had been unused", |it| it.evicted_idle_seconds),
        ("store_indexing", "Whether a folder is still being listed after a start", |it| it.is_indexing.into()),
    ];
    #[rustfmt::skip]
    const COUNTERS: [Series; 3] = [
        ("store_evictions", "Entries removed to make room", |it| it.evictions),
        ("store_layer_evictions", "Those of them that only layers had used", |it| it.layer_evictions),
        ("store_damaged_entries", "Entries whose files were found changed or lost", |it| it.damaged),
    ];
    let folders = || {
        (tenants.iter())
            .filter_map(|one| Some(([("tenant", one.tenant.clone())], one.folder.as_ref()?)))
    };
    for (name, help, value) in GAUGES {
        let family = By::<Tenant, Gauge>::default();
        for (label, folder) in folders() {
            family.get_or_create(&label).set(amount(value(folder)));
        }
        all.register(name, help, family);
    }
    for (name, help, value) in COUNTERS {
        let family = By::<Tenant, Counter>::default();
        for (label, folder) in folders() {
            family.get_or_create(&label).inc_by(value(folder));
        }
        all.register(name, help, family);
    }
}

/// Converts a count to a gauge's value, saturating.
fn amount(count: impl TryInto<i64>) -> i64 {
    count.try_into().unwrap_or(i64::MAX)
}

fn gauge(count: impl TryInto<i64>) -> Gauge {
    let gauge = Gauge::default();
    gauge.set(amount(count));
    gauge
}
