//! The Prometheus alerts in `deploy/`, judged by promtool and against a real gate's metrics.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::manual;
use crate::support::gate::{DATA, Gate, Site, WEB, eventually, rpc};
use crate::support::{Run, Sandbox, closed_port, tool};

const RULES: &str = "deploy/prometheus/alerts.yaml";

/// A series, and its values minute by minute in promtool's notation.
type Series = (&'static str, &'static str);

const LEVEL_0: &str = "0+0x100";
const LEVEL_1: &str = "1+0x100";
const SLOW: &str = "0+6x100";
const FAST: &str = "0+6000x100";

/// The metrics of a healthy gate, including the few refusals, errors and misses that every gate
/// has.
#[rustfmt::skip]
const HEALTHY: [Series; 21] = [
    ("reapi_gate_store_evictions_total{tenant='a'}", FAST),
    ("reapi_gate_store_layer_evictions_total{tenant='a'}", SLOW),
    ("reapi_gate_store_evicted_idle_seconds{tenant='a'}", "900000+0x100"),
    ("reapi_gate_upstream_addresses_down{tenant='a'}", LEVEL_0),
    ("reapi_gate_cut_calls_total{tenant='a'}", LEVEL_1),
    ("up{job='reapi-gate'}", LEVEL_1),
    ("reapi_gate_audit_backlog_bytes", LEVEL_0),
    ("reapi_gate_upstream_failures_total{tenant='a'}", LEVEL_1),
    ("reapi_gate_upstream_responses_total{tenant='a',code='NOT_FOUND'}", FAST),
    ("reapi_gate_upstream_responses_total{tenant='a',code='UNAVAILABLE'}", SLOW),
    ("reapi_gate_issuer_failing{issuer='i'}", LEVEL_0),
    ("reapi_gate_issuer_keys{issuer='i'}", LEVEL_1),
    ("reapi_gate_reload_failing", LEVEL_0),
    ("reapi_gate_mode{mode='enforce'}", LEVEL_1),
    ("reapi_gate_requests_total{outcome='accept'}", FAST),
    ("reapi_gate_requests_total{outcome='reject',reason='expired'}", SLOW),
    ("reapi_gate_buffered_bytes", LEVEL_1),
    ("reapi_gate_buffer_limit_bytes", "100+0x100"),
    ("reapi_gate_action_cache_lookups_total{tenant='a',result='hit'}", FAST),
    ("reapi_gate_action_cache_lookups_total{tenant='a',result='miss'}", FAST),
    ("reapi_gate_action_cache_lookups_total{tenant='idle',result='miss'}", SLOW),
];

/// Each alert, with a change to the healthy metrics that must fire that alert and no other.
#[rustfmt::skip]
const TROUBLES: [(&str, Series); 16] = [
    ("GateStoreTooSmall", ("reapi_gate_store_evicted_idle_seconds{tenant='a'}", "3600+0x100")),
    ("GateDown", ("up{job='reapi-gate'}", LEVEL_0)),
    ("GateDown", ("up{job='reapi-gate'}", "1 stale")),
    ("GateAuditLogFailing", ("reapi_gate_audit_backlog_bytes", LEVEL_1)),
    ("GateBackendUnreachable", ("reapi_gate_upstream_failures_total{tenant='a'}", SLOW)),
    ("GateBackendErrors", ("reapi_gate_upstream_responses_total{tenant='a',code='UNAUTHENTICATED'}", FAST)),
    ("GateIssuerFailing", ("reapi_gate_issuer_failing{issuer='i'}", LEVEL_1)),
    ("GateIssuerFailing", ("reapi_gate_issuer_keys{issuer='i'}", LEVEL_0)),
    ("GateReloadFailing", ("reapi_gate_reload_failing", LEVEL_1)),
    ("GateNotEnforcing", ("reapi_gate_mode{mode='warn'}", LEVEL_1)),
    ("GateRefusingCalls", ("reapi_gate_requests_total{outcome='reject',reason='expired'}", FAST)),
    ("GateLimitingCalls", ("reapi_gate_requests_total{outcome='reject',reason='rate_limited'}", SLOW)),
    ("GateBuffersFilling", ("reapi_gate_buffered_bytes", "50+0x100")),
    ("GateCuttingTransfers", ("reapi_gate_cut_calls_total{tenant='a'}", SLOW)),
    ("GateBackendReplicaDown", ("reapi_gate_upstream_addresses_down{tenant='a'}", LEVEL_1)),
    ("GateCacheCold", ("reapi_gate_action_cache_lookups_total{tenant='a',result='hit'}", SLOW)),
];

/// One of promtool's tests: with `trouble`, exactly its alert fires.
fn case(trouble: Option<(&str, Series)>) -> Value {
    let changed = trouble.map(|(_, series)| series);
    let is_kept = |(name, _): &Series| changed.is_none_or(|(other, _)| other != *name);
    let input: Vec<_> = (HEALTHY.into_iter().filter(is_kept).chain(changed))
        .map(|(series, values)| json!({"series": series, "values": values}))
        .collect();
    let firing: Vec<_> = trouble
        .iter()
        .map(|(alert, _)| json!({"labels": format!("{{alertname='{alert}'}}"), "value": 1}))
        .collect();
    let query = "count by (alertname) (ALERTS{alertstate='firing'})";
    json!({
        "interval": "1m", "input_series": input,
        "promql_expr_test": [{"expr": query, "eval_time": "90m", "exp_samples": firing}],
    })
}

#[test]
fn each_alert_fires_on_its_trouble_alone_and_is_in_the_manual() {
    let Some(promtool) = tool("promtool") else {
        return;
    };
    let (sandbox, rules) = (Sandbox::empty(), manual::file(RULES));
    sandbox.write("alerts.yaml", &rules);
    let troubles = TROUBLES.into_iter().map(Some);
    let cases: Vec<_> = troubles.chain([None]).map(case).collect();
    let tests = json!({"rule_files": ["alerts.yaml"], "tests": cases});
    sandbox.write("tests.yaml", tests.to_string());
    for args in [
        "check rules --lint-fatal alerts.yaml",
        "test rules tests.yaml",
    ] {
        let mut command = sandbox.command(&promtool);
        command.args(args.split(' ')).run().success();
    }

    let shipped = words_starting("Gate", &rules);
    assert_eq!(shipped, TROUBLES.map(|(alert, _)| alert).into());
    assert_eq!(shipped, words_starting("Gate", &manual::section("Alerts")));
}

fn words_starting<'a>(prefix: &str, text: &'a str) -> BTreeSet<&'a str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with(prefix)).collect()
}

/// A series' name and the names of its labels.
fn shape(series: &str) -> (&str, BTreeSet<&str>) {
    let (name, labels) = series.split_once('{').unwrap_or((series, ""));
    let labels = labels.split(',').filter_map(|pair| pair.split_once('='));
    (name, labels.map(|(label, _)| label).collect())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_real_gate_has_every_series_that_the_alerts_read() {
    let site = Site::new();
    let down = format!("grpc://{}", closed_port());
    let with_store = site.config("", "[tenants.spoke-own]\nstore = 'cache'");
    let config = with_store.replace(&site.data.url(), &down);
    let gate = Gate::start(&site.sandbox, &config);
    for tenant in [WEB, DATA] {
        let client = site.client(&gate, tenant).await;
        client.call(rpc::GET_RESULT, tenant).await;
    }
    gate.client().await.read(WEB).await;

    let rules = manual::file(RULES);
    let series = HEALTHY.into_iter().chain(TROUBLES.map(|(_, it)| it));
    let modelled: Vec<_> = series.map(|(name, _)| shape(name)).collect();
    let modelled = modelled.iter().filter(|(name, _)| *name != "up");
    let names: BTreeSet<_> = modelled.clone().map(|(name, _)| *name).collect();
    assert_eq!(names, words_starting("reapi_gate_", &rules));
    for (name, labels) in modelled {
        eventually(&format!("there is {name} with {labels:?}"), async || {
            let (_, page) = gate.get("/metrics").await;
            let samples = page.lines().filter_map(|line| line.split(' ').next());
            let mut shapes = samples.map(shape);
            shapes.any(|real| real.0 == *name && real.1.is_superset(labels))
        })
        .await;
    }

    for (config, failing) in [("nonsense", 1), (&config, 0)] {
        site.sandbox.write("gate.toml", config);
        gate.reload();
        let (_, page) = gate.get("/metrics").await;
        assert!(page.contains(&format!("\nreapi_gate_reload_failing {failing}\n")));
    }

    // Another test checks that the manual's list of reasons matches the gate's.
    let (_, reasons) = rules.split_once("reason=~\"").unwrap();
    let known = manual::section("The audit log");
    for reason in reasons.split('"').next().unwrap().split('|') {
        assert!(known.contains(&format!("`{reason}`")), "{reason}");
    }
}
