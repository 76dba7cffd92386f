# promtool test rules alerts-test.yaml
#
# Each case has series that must fire and series that must not, and nothing may fire at once.
rule_files: [alerts.yaml]

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="cacheway", instance="a"}', values: 0x30}
      - {series: 'up{job="cacheway", instance="b"}', values: 1x30}
    alert_rule_test:
      - {alertname: CachewayDown, eval_time: 0m}
      - alertname: CachewayDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, job: cacheway}
            exp_annotations: {summary: "a doesn't answer Prometheus."}

  - interval: 1m
    input_series:
      - {series: 'cacheway_errors_total{instance="a", listener="app"}', values: 0+30x30}
      - {series: 'cacheway_requests_total{instance="a", listener="app", class="read"}', values: 0+1000x30}
      - {series: 'cacheway_errors_total{instance="b", listener="app"}', values: 0+5x30}
      - {series: 'cacheway_requests_total{instance="b", listener="app", class="read"}', values: 0+1000x30}
    alert_rule_test:
      - {alertname: CachewayErrors, eval_time: 0m}
      - alertname: CachewayErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, listener: app}
            exp_annotations: {summary: "More than 1 in 100 requests to app on a fail."}

  - interval: 1m
    input_series:
      - {series: 'cacheway_request_duration_seconds_bucket{instance="a", listener="app", le="0.05"}', values: 0+900x30}
      - {series: 'cacheway_request_duration_seconds_bucket{instance="a", listener="app", le="0.1"}', values: 0+1000x30}
      - {series: 'cacheway_request_duration_seconds_bucket{instance="a", listener="app", le="+Inf"}', values: 0+1000x30}
      - {series: 'cacheway_request_duration_seconds_bucket{instance="b", listener="app", le="0.05"}', values: 0+995x30}
      - {series: 'cacheway_request_duration_seconds_bucket{instance="b", listener="app", le="0.1"}', values: 0+1000x30}
      - {series: 'cacheway_request_duration_seconds_bucket{instance="b", listener="app", le="+Inf"}', values: 0+1000x30}
    alert_rule_test:
      - {alertname: CachewaySlow, eval_time: 0m}
      - alertname: CachewaySlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, listener: app}
            exp_annotations: {summary: "The p99 latency of app on a is over 50 ms."}

  - interval: 1m
    input_series:
      - {series: 'cacheway_server_state{instance="a", pool="main", server="s1", state="up"}', values: 0x30}
      - {series: 'cacheway_server_state{instance="a", pool="main", server="s2", state="up"}', values: 1x30}
      - {series: 'cacheway_server_state{instance="a", pool="main", server="s2", state="down"}', values: 0x30}
    alert_rule_test:
      - {alertname: CachewayServerOut, eval_time: 0m}
      - alertname: CachewayServerOut
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, pool: main, server: s1, state: up}
            exp_annotations: {summary: "s1 of pool main takes no requests from a."}

  - interval: 1m
    input_series:
      - {series: 'cacheway_server_whole{instance="a", pool="main", server="s1"}', values: 0x90}
      - {series: 'cacheway_server_whole{instance="a", pool="main", server="s2"}', values: 0x30 1x60}
    alert_rule_test:
      - {alertname: CachewayCopiesNotWhole, eval_time: 20m}
      - alertname: CachewayCopiesNotWhole
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, pool: main, server: s1}
            exp_annotations: {summary: "s1 of pool main lacks copies, as seen from a."}

  - interval: 1m
    input_series:
      - {series: 'cacheway_server_state{instance="a", pool="main", server="s1", state="up"}', values: 0x30}
      - {series: 'cacheway_server_state{instance="b", pool="main", server="s1", state="up"}', values: 0x30}
      - {series: 'cacheway_server_state{instance="b", pool="main", server="s2", state="up"}', values: 1x30}
    alert_rule_test:
      - {alertname: CachewayPoolOut, eval_time: 0m}
      - alertname: CachewayPoolOut
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, pool: main}
            exp_annotations: {summary: "No server of pool main takes requests from a."}

  # A drained server is out on purpose. The one beside it in `main` is not.
  - interval: 1m
    input_series:
      - {series: 'cacheway_server_state{instance="a", pool="lone", server="s0", state="up"}', values: 0x30}
      - {series: 'cacheway_server_state{instance="a", pool="lone", server="s0", state="drained"}', values: 1x30}
      - {series: 'cacheway_server_state{instance="a", pool="main", server="s1", state="up"}', values: 0x30}
      - {series: 'cacheway_server_state{instance="a", pool="main", server="s1", state="drained"}', values: 1x30}
      - {series: 'cacheway_server_state{instance="a", pool="main", server="s2", state="up"}', values: 0x30}
      - {series: 'cacheway_server_state{instance="a", pool="main", server="s2", state="drained"}', values: 0x30}
    alert_rule_test:
      - alertname: CachewayServerOut
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, pool: main, server: s2, state: up}
            exp_annotations: {summary: "s2 of pool main takes no requests from a."}
      - alertname: CachewayPoolOut
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, pool: main}
            exp_annotations: {summary: "No server of pool main takes requests from a."}

  - interval: 1m
    input_series:
      - {series: 'cacheway_discovery_failing{instance="a", pool="main"}', values: 1x30}
      - {series: 'cacheway_discovery_failing{instance="a", pool="other"}', values: 0x17 1x12}
    alert_rule_test:
      - {alertname: CachewayDiscoveryFailing, eval_time: 0m}
      - alertname: CachewayDiscoveryFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, pool: main}
            exp_annotations: {summary: "a can't look up the servers of pool main."}

  # A pool that knows no server has a stand-in's series, until a server's take their place.
  - interval: 1m
    input_series:
      - {series: 'cacheway_server_state{instance="a", pool="main", server="cache.example:11211", state="up"}', values: 0x10 stale}
      - {series: 'cacheway_server_state{instance="a", pool="main", server="10.0.0.1:11211", state="up"}', values: _x11 1x19}
    alert_rule_test:
      - alertname: CachewayPoolOut
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, pool: main}
            exp_annotations: {summary: "No server of pool main takes requests from a."}
      - {alertname: CachewayPoolOut, eval_time: 12m}

  - interval: 1m
    input_series:
      - {series: 'cacheway_server_transitions_total{instance="a", server="s1", state="down"}', values: 0+1x30}
      - {series: 'cacheway_server_transitions_total{instance="a", server="s2", state="down"}', values: 9x10 10x20}
    alert_rule_test:
      - {alertname: CachewayServerFlapping, eval_time: 0m}
      - alertname: CachewayServerFlapping
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, server: s1, state: down}
            exp_annotations: {summary: "s1 keeps going down, as seen from a."}

  - interval: 1m
    input_series:
      - {series: 'cacheway_journal_backlog_keys{instance="a", server="s1"}', values: 5x30}
      - {series: 'cacheway_journal_backlog_keys{instance="a", server="s2"}', values: 900x10 0 900x19}
    alert_rule_test:
      - {alertname: CachewayBacklogStuck, eval_time: 0m}
      - alertname: CachewayBacklogStuck
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, server: s1}
            exp_annotations: {summary: "a has owed deletes to s1 for 15 minutes."}

  - interval: 1m
    input_series:
      - {series: 'cacheway_journal_needs_flush{instance="a", server="s1"}', values: 1x30}
      - {series: 'cacheway_journal_needs_flush{instance="a", server="s2"}', values: 0x30}
    alert_rule_test:
      - {alertname: CachewayServerNeedsFlush, eval_time: 0m}
      - alertname: CachewayServerNeedsFlush
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, server: s1}
            exp_annotations: {summary: "a keeps s1 out until it is flushed."}

  - interval: 1m
    input_series:
      - {series: 'cacheway_server_restored{instance="a", pool="p", server="s1"}', values: 1x30}
      - {series: 'cacheway_server_restored{instance="a", pool="p", server="s2"}', values: 0x30}
    alert_rule_test:
      - {alertname: CachewayServerRestored, eval_time: 0m}
      - alertname: CachewayServerRestored
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, pool: p, server: s1}
            exp_annotations: {summary: "a has found that s1 restarted with older data."}

  - interval: 1m
    input_series:
      - {series: 'cacheway_suspect_servers{instance="a"}', values: 2x30}
      - {series: 'cacheway_suspect_servers{instance="b"}', values: 0x30}
    alert_rule_test:
      - {alertname: CachewayServerSuspect, eval_time: 0m}
      - alertname: CachewayServerSuspect
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "a has moved keys back to a server that may hold old values."}

  - interval: 1m
    input_series:
      - {series: 'cacheway_source_needs_flush{instance="a", source="s1"}', values: 1x30}
      - {series: 'cacheway_source_needs_flush{instance="a", source="s2"}', values: 0x30}
    alert_rule_test:
      - {alertname: CachewaySourceNeedsFlush, eval_time: 0m}
      - alertname: CachewaySourceNeedsFlush
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, source: s1}
            exp_annotations: {summary: "Source s1 on a has missed deletes."}

  - interval: 1m
    input_series:
      - {series: 'cacheway_journal_write_errors_total{instance="a"}', values: 0+240x30}
      - {series: 'cacheway_journal_write_errors_total{instance="b"}', values: 7x30}
      # A disk that hangs has failed only once.
      - {series: 'cacheway_journal_write_errors_total{instance="c"}', values: 1x30}
      - {series: 'cacheway_journal_unwritable{instance="b"}', values: 0x30}
      - {series: 'cacheway_journal_unwritable{instance="c"}', values: 1x30}
    alert_rule_test:
      - {alertname: CachewayJournalUnwritable, eval_time: 0m}
      - alertname: CachewayJournalUnwritable
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "a can't write its journal."}
          - exp_labels: {severity: critical, instance: c}
            exp_annotations: {summary: "c can't write its journal."}

  - interval: 1m
    input_series:
      - {series: 'cacheway_route_own_failures_total{instance="a", route="main", request="cap", reason="refused"}', values: 0+3x30}
      - {series: 'cacheway_route_own_failures_total{instance="a", route="main", request="copy", reason="refused"}', values: 9x30}
      - {series: 'cacheway_route_own_failures_total{instance="a", route="main", request="copy", reason="fallback"}', values: 0+3x30}
      - {series: 'cacheway_route_own_failures_total{instance="a", route="main", request="shadow", reason="refused"}', values: 0+3x30}
    alert_rule_test:
      - {alertname: CachewayOwnRequestsRefused, eval_time: 0m}
      - alertname: CachewayOwnRequestsRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, route: main, request: cap, reason: refused}
            exp_annotations: {summary: "Servers refuse the cap requests of route main on a."}

  - interval: 1m
    input_series:
      - {series: 'cacheway_config_last_reload_ok{instance="a"}', values: 0x30}
      - {series: 'cacheway_config_last_reload_ok{instance="b"}', values: 0x2 1x28}
    alert_rule_test:
      - {alertname: CachewayConfigRefused, eval_time: 0m}
      - alertname: CachewayConfigRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a refused its config file, and would not start again with it."}

  - interval: 1m
    input_series:
      - {series: 'cacheway_config_needs_restart{instance="a"}', values: 1x30}
      - {series: 'cacheway_config_needs_restart{instance="b"}', values: 0x30}
    alert_rule_test:
      - {alertname: CachewayNeedsRestart, eval_time: 0m}
      - alertname: CachewayNeedsRestart
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "The config of a has changes that only a restart applies."}

  - interval: 1m
    input_series:
      - {series: 'cacheway_clients_rejected_total{instance="a", listener="app"}', values: 0+3x30}
      - {series: 'cacheway_clients_rejected_total{instance="b", listener="app"}', values: 40x30}
    alert_rule_test:
      - {alertname: CachewayRefusingClients, eval_time: 0m}
      - alertname: CachewayRefusingClients
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, listener: app}
            exp_annotations: {summary: "app on a is refusing clients."}

  - interval: 1m
    input_series:
      - {series: 'cacheway_process_open_fds{instance="a"}', values: 900x30}
      - {series: 'cacheway_process_max_fds{instance="a"}', values: 1024x30}
      - {series: 'cacheway_process_open_fds{instance="b"}', values: 900x30}
      - {series: 'cacheway_process_max_fds{instance="b"}', values: 65536x30}
    alert_rule_test:
      - {alertname: CachewayDescriptorsLow, eval_time: 0m}
      - alertname: CachewayDescriptorsLow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a uses over 80% of its file descriptors."}
