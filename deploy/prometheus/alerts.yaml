# Alerts for reapi-gate. docs/reference/gate-monitoring.md says what to do about each.
# Scrape every replica's admin port as the job `reapi-gate`.
groups:
  - name: reapi-gate
    rules:
      - alert: GateDown
        expr: up{job="reapi-gate"} == 0 or absent(up{job="reapi-gate"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "A gate can't be scraped"

      - alert: GateAuditLogFailing
        expr: reapi_gate_audit_backlog_bytes > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A gate can't write its audit log"

      - alert: GateBackendUnreachable
        expr: sum by (tenant) (rate(reapi_gate_upstream_failures_total[2m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Calls of {{ $labels.tenant }} can't reach their backend"

      - alert: GateBackendReplicaDown
        expr: max by (tenant) (reapi_gate_upstream_addresses_down) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "An address of the backend of {{ $labels.tenant }} is down"

      - alert: GateBackendErrors
        expr: >
          sum by (tenant) (rate(reapi_gate_upstream_responses_total{code=~"UNAVAILABLE|INTERNAL|UNKNOWN|DATA_LOSS|UNAUTHENTICATED|PERMISSION_DENIED"}[5m]))
          / sum by (tenant) (rate(reapi_gate_upstream_responses_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The backend of {{ $labels.tenant }} fails more than 5% of its calls"

      - alert: GateIssuerFailing
        expr: reapi_gate_issuer_failing == 1 or reapi_gate_issuer_keys == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A gate can't get the keys of {{ $labels.issuer }}"

      - alert: GateReloadFailing
        expr: reapi_gate_reload_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A gate has refused its changed files, and runs on the old ones"

      - alert: GateNotEnforcing
        expr: reapi_gate_mode{mode=~"off|warn"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A gate is in {{ $labels.mode }} mode, so anyone can write the cache"

      - alert: GateRefusingCalls
        expr: >
          sum(rate(reapi_gate_requests_total{outcome="reject"}[5m]))
          / sum(rate(reapi_gate_requests_total[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The gates refuse more than 10% of calls"

      - alert: GateLimitingCalls
        expr: >
          sum by (tenant, reason) (rate(reapi_gate_requests_total{reason=~"rate_limited|too_many_calls|peer_limited|overloaded"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Calls keep being refused as {{ $labels.reason }}"

      # One tenant's data may take half of the limit.
      - alert: GateBuffersFilling
        expr: reapi_gate_buffered_bytes / reapi_gate_buffer_limit_bytes > 0.4
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Stalled calls hold more than 40% of a gate's max_buffer_mib"

      - alert: GateCuttingTransfers
        expr: sum by (tenant) (rate(reapi_gate_cut_calls_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Transfers of {{ $labels.tenant }} were ended for lack of memory"

      - alert: GateCacheCold
        expr: >
          sum by (tenant) (rate(reapi_gate_action_cache_lookups_total{result="miss"}[30m]))
          / sum by (tenant) (rate(reapi_gate_action_cache_lookups_total[30m])) > 0.9
          and sum by (tenant) (rate(reapi_gate_action_cache_lookups_total[30m])) > 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "More than 90% of the lookups of {{ $labels.tenant }} miss"

      # A full folder always evicts. It is too small if what goes was used within the last day.
      - alert: GateStoreTooSmall
        expr: >
          rate(reapi_gate_store_evictions_total[30m]) > rate(reapi_gate_store_layer_evictions_total[30m])
          and reapi_gate_store_evicted_idle_seconds < 86400
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The store of {{ $labels.tenant }} evicts entries that were used today"
