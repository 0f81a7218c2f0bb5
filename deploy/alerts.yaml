groups:
  - name: ferrule
    rules:
      - alert: FerruleDatabaseDown
        expr: ferrule_database_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Control cannot reach its database. Proxies go on deciding, but nothing can be approved.
      - alert: FerruleControlErrors
        expr: sum(rate(ferrule_http_requests_total{status=~"5.."}[5m])) / sum(rate(ferrule_http_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 5% of control's answers are errors. Its log has each cause.
      - alert: FerruleProxyNotReady
        expr: ferrule_proxy_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: This proxy has no policy or cannot write its journal, and refuses every call.
      - alert: FerruleProxyCutOff
        expr: ferrule_control_connected == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: This proxy cannot reach control. It keeps its last policy until max_staleness_seconds.
      - alert: FerruleJournalBacklog
        expr: ferrule_journal_backlog_records > 10000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: This proxy has records that the audit lacks. They are lost if its pod is deleted first.
      - alert: FerrulePolicyNotInForce
        expr: max(ferrule_sidecars{policy="behind"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Some proxies have not taken the latest policy. The dashboard's sidecars page says why.
      - alert: FerruleCallsBlocked
        expr: sum by (type) (increase(ferrule_findings_total{action="blocked"}[10m])) > 10
        labels: {severity: warning}
        annotations:
          summary: The Airlock keeps refusing calls for this kind of finding.
      - alert: FerruleApprovalsWaiting
        expr: max(ferrule_approvals_pending) > 0
        for: 30m
        labels: {severity: info}
        annotations:
          summary: Requests have waited for a person for half an hour.
      - alert: FerruleRunsWaiting
        expr: max(ferrule_jobs{state="ready"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Runs wait for a worker. Add workers, or see whether their agent is paused.
      - alert: FerruleRunsGivenUp
        expr: max(ferrule_jobs{state="dead"}) > 0
        labels: {severity: warning}
        annotations:
          summary: Workers gave up on a run. `ferrule run resume` tries it again.
