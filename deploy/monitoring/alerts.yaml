# Prometheus alert rules. docs/operations.md says what to do about each.
groups:
  - name: cacheway
    rules:
      - alert: CachewayDown
        expr: up{job="cacheway"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} doesn't answer Prometheus."

      - alert: CachewayErrors
        expr: |
          sum by (instance, listener) (rate(cacheway_errors_total[5m]))
            / sum by (instance, listener) (rate(cacheway_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "More than 1 in 100 requests to {{ $labels.listener }} on {{ $labels.instance }} fail."

      - alert: CachewaySlow
        expr: |
          histogram_quantile(0.99,
            sum by (instance, listener, le) (rate(cacheway_request_duration_seconds_bucket[5m]))) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The p99 latency of {{ $labels.listener }} on {{ $labels.instance }} is over 50 ms."

      - alert: CachewayServerOut
        expr: >-
          cacheway_server_state{state="up"} == 0
          unless ignoring (state) cacheway_server_state{state="drained"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} of pool {{ $labels.pool }} takes no requests from {{ $labels.instance }}."

      - alert: CachewayCopiesNotWhole
        expr: cacheway_server_whole == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} of pool {{ $labels.pool }} lacks copies, as seen from {{ $labels.instance }}."

      - alert: CachewayPoolOut
        expr: >-
          max by (instance, pool) (cacheway_server_state{state="up"}) == 0
          unless min by (instance, pool) (cacheway_server_state{state="drained"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No server of pool {{ $labels.pool }} takes requests from {{ $labels.instance }}."

      - alert: CachewayDiscoveryFailing
        expr: cacheway_discovery_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} can't look up the servers of pool {{ $labels.pool }}."

      - alert: CachewayServerFlapping
        expr: increase(cacheway_server_transitions_total{state="down"}[15m]) > 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} keeps going down, as seen from {{ $labels.instance }}."

      - alert: CachewayBacklogStuck
        expr: cacheway_journal_backlog_keys > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has owed deletes to {{ $labels.server }} for 15 minutes."

      - alert: CachewayServerNeedsFlush
        expr: cacheway_journal_needs_flush == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} keeps {{ $labels.server }} out until it is flushed."

      - alert: CachewayServerRestored
        expr: cacheway_server_restored == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has found that {{ $labels.server }} restarted with older data."

      - alert: CachewayServerSuspect
        expr: cacheway_suspect_servers > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has moved keys back to a server that may hold old values."

      - alert: CachewaySourceNeedsFlush
        expr: cacheway_source_needs_flush == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Source {{ $labels.source }} on {{ $labels.instance }} has missed deletes."

      - alert: CachewayJournalUnwritable
        expr: cacheway_journal_unwritable == 1 or rate(cacheway_journal_write_errors_total[5m]) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} can't write its journal."

      - alert: CachewayOwnRequestsRefused
        expr: rate(cacheway_route_own_failures_total{reason="refused", request!="shadow"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Servers refuse the {{ $labels.request }} requests of route {{ $labels.route }} on {{ $labels.instance }}."

      - alert: CachewayConfigRefused
        expr: cacheway_config_last_reload_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its config file, and would not start again with it."

      - alert: CachewayNeedsRestart
        expr: cacheway_config_needs_restart == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The config of {{ $labels.instance }} has changes that only a restart applies."

      - alert: CachewayRefusingClients
        expr: rate(cacheway_clients_rejected_total[5m]) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.listener }} on {{ $labels.instance }} is refusing clients."

      - alert: CachewayDescriptorsLow
        expr: cacheway_process_open_fds / cacheway_process_max_fds > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses over 80% of its file descriptors."
