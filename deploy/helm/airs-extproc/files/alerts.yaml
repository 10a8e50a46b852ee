# A Prometheus rule file. The chart narrows the job selector to its release.
groups:
  - name: airs-extproc
    rules:
      - alert: AirsExtprocDown
        expr: absent(up{job="airs-extproc"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No replica of airs-extproc is up.
          description: Envoy refuses all guarded traffic. Look at the pods' events and logs.

      - alert: AirsExtprocRefusingTraffic
        expr: >-
          sum by (namespace, job, code) (rate(airs_extproc_decisions_total{job="airs-extproc", mode="enforce",
          outcome="refused", code=~"scanner_unavailable|scanner_rejected|overloaded|misconfigured"}[5m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Clients are being refused with {{ $labels.code }}.
          description: The cause is AIRS, the key, the memory budget or the filter, and not a verdict.

      - alert: AirsExtprocFailingOpen
        expr: >-
          sum by (namespace, job, policy) (rate(airs_extproc_unscanned_total{job="airs-extproc",
          reason="scanner_unavailable"}[5m])) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The policy {{ $labels.policy }} passes traffic unscanned.
          description: Scans fail, and the policy's on_scanner_error lets the traffic through.

      - alert: AirsExtprocCircuitOpen
        expr: max by (namespace, job) (airs_extproc_circuit_open{job="airs-extproc"}) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: AIRS is unreachable.
          description: So many scans failed in a row that new ones fail at once.

      # The series begins with the first refusal, which increase() alone would miss.
      - alert: AirsExtprocCredentialRefused
        expr: >-
          sum by (namespace, job) (airs_extproc_scan_errors_total{job="airs-extproc", cause="unauthorized"}
          unless airs_extproc_scan_errors_total{job="airs-extproc", cause="unauthorized"} offset 5m) > 0
          or sum by (namespace, job) (increase(airs_extproc_scan_errors_total{job="airs-extproc",
          cause="unauthorized"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: AIRS refuses the key or the token.
          description: >-
            It has expired or was revoked. Write a new one to the Secret or the file that holds it.
            The service reads it without a restart.

      - alert: AirsExtprocScanErrors
        expr: >-
          sum by (namespace, job) (rate(airs_extproc_scan_errors_total{job="airs-extproc"}[5m]))
          > 0.05 * sum by (namespace, job) (rate(airs_extproc_scans_total{job="airs-extproc"}[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than 5% of scans fail.
          description: The label cause of airs_extproc_scan_errors_total says why.

      - alert: AirsExtprocSlowScans
        expr: >-
          histogram_quantile(0.95, sum by (namespace, job, le)
          (rate(airs_extproc_scan_duration_seconds_bucket{job="airs-extproc"}[5m]))) > 3
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One scan in twenty takes more than 3 s.
          description: Scans fail when they reach airs.timeout. Check that airs.region is the nearest one.

      - alert: AirsExtprocQuotaSpent
        expr: sum by (namespace, job) (airs_extproc_queued_scans{job="airs-extproc"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Scans keep waiting for the AIRS quota.
          description: Use larger stream windows, or get a higher quota and raise airs.requests_per_second.

      - alert: AirsExtprocConfigRejected
        expr: min by (namespace, job) (airs_extproc_config_ok{job="airs-extproc"}) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The config file has a mistake.
          description: Running replicas keep the last good config, but a new one will not start. The log names the mistake.

      - alert: AirsExtprocRedisErrors
        expr: sum by (namespace, job) (rate(airs_extproc_redis_errors_total{job="airs-extproc"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Redis calls fail.
          description: Replicas do not share the cache and the rate limit until Redis is back.
