# For `promtool test rules`. Each test lists all that fires, so it also shows that the other alerts stay quiet.
rule_files: [../../deploy/helm/airs-extproc/files/alerts.yaml]
evaluation_interval: 1m
tests:
  - name: a busy service that blocks prompts, with one replica down and one brief fault
    interval: 1m
    input_series:
      - &up {series: 'up{job="airs-extproc", instance="a"}', values: 1x20}
      - {series: 'up{job="airs-extproc", instance="b"}', values: 0x20}
      - {series: 'airs_extproc_decisions_total{job="airs-extproc", mode="enforce", outcome="blocked", code="prompt_blocked"}', values: 0+9x20}
      - {series: 'airs_extproc_decisions_total{job="airs-extproc", mode="enforce", outcome="refused", code="too_large"}', values: 0+9x20}
      - {series: 'airs_extproc_decisions_total{job="airs-extproc", mode="enforce", outcome="refused", code="overloaded"}', values: 0x3 1x16}
      - {series: 'airs_extproc_unscanned_total{job="airs-extproc", policy="default", reason="media"}', values: 0+9x20}
      - &scans {series: 'airs_extproc_scans_total{job="airs-extproc"}', values: 0+100x20}
      - {series: 'airs_extproc_scan_errors_total{job="airs-extproc", cause="timeout"}', values: 0+4x20}
      - {series: 'airs_extproc_scan_duration_seconds_bucket{job="airs-extproc", le="2"}', values: 0+96x20}
      - &within5 {series: 'airs_extproc_scan_duration_seconds_bucket{job="airs-extproc", le="5"}', values: 0+100x20}
      - &all {series: 'airs_extproc_scan_duration_seconds_bucket{job="airs-extproc", le="+Inf"}', values: 0+100x20}
      - {series: 'airs_extproc_queued_scans{job="airs-extproc"}', values: 0x3 50x3 0x13}
      - {series: 'airs_extproc_circuit_open{job="airs-extproc"}', values: 0x20}
      - &configOk {series: 'airs_extproc_config_ok{job="airs-extproc", instance="a"}', values: 1x20}
      - {series: 'airs_extproc_redis_errors_total{job="airs-extproc"}', values: 7x20}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[20m])', eval_time: 20m, exp_samples: []}

  - name: every replica is down
    interval: 1m
    input_series:
      - {series: 'up{job="airs-extproc"}', values: 1x4 0x15}
      - {series: 'up{job="other"}', values: 1x20}
    promql_expr_test:
      - expr: &firing 'count without (alertstate, job, severity) (ALERTS{alertstate="firing"})'
        eval_time: 8m
        exp_samples:
          - {labels: '{alertname="AirsExtprocDown"}', value: 1}

  - name: AIRS is out, and one of two policies fails open
    interval: 1m
    input_series:
      - *up
      - *scans
      - {series: 'airs_extproc_scan_errors_total{job="airs-extproc", cause="timeout"}', values: 0+100x20}
      - {series: 'airs_extproc_circuit_open{job="airs-extproc"}', values: 1x20}
      - {series: 'airs_extproc_decisions_total{job="airs-extproc", mode="enforce", outcome="refused", code="scanner_unavailable"}', values: 0+9x20}
      - {series: 'airs_extproc_unscanned_total{job="airs-extproc", policy="internal", reason="scanner_unavailable"}', values: 0+9x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="AirsExtprocCircuitOpen"}', value: 1}
          - {labels: '{alertname="AirsExtprocFailingOpen", policy="internal"}', value: 1}
          - {labels: '{alertname="AirsExtprocRefusingTraffic", code="scanner_unavailable"}', value: 1}
          - {labels: '{alertname="AirsExtprocScanErrors"}', value: 1}

  - name: a token expires on a quiet service, is replaced, and expires again
    interval: 1m
    input_series:
      - *up
      - {series: 'airs_extproc_scan_errors_total{job="airs-extproc", cause="unauthorized"}', values: _x3 1x12 2x4}
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
        exp_samples: &refused
          - {labels: '{alertname="AirsExtprocCredentialRefused"}', value: 1}
      - {expr: *firing, eval_time: 12m, exp_samples: []}
      - {expr: *firing, eval_time: 17m, exp_samples: *refused}

  - name: AIRS is slow and the quota is spent
    interval: 1m
    input_series:
      - *up
      - {series: 'airs_extproc_scan_duration_seconds_bucket{job="airs-extproc", le="2"}', values: 0+80x20}
      - *within5
      - *all
      - {series: 'airs_extproc_queued_scans{job="airs-extproc"}', values: 20x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="AirsExtprocQuotaSpent"}', value: 1}
          - {labels: '{alertname="AirsExtprocSlowScans"}', value: 1}

  - name: one replica rejects its config, and Redis is away
    interval: 1m
    input_series:
      - *up
      - *configOk
      - {series: 'airs_extproc_config_ok{job="airs-extproc", instance="b"}', values: 0x20}
      - {series: 'airs_extproc_redis_errors_total{job="airs-extproc"}', values: 0+5x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="AirsExtprocConfigRejected"}', value: 1}
          - {labels: '{alertname="AirsExtprocRedisErrors"}', value: 1}
