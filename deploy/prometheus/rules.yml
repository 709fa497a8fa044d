# Alerts about the cloud itself. Those about one gateway or patient are the alert service's.
groups:
  - name: services
    rules:
      - alert: ServiceDown
        expr: >-
          max by (job) (up == 0)
          or absent(up{job="ingest"}) or absent(up{job="worker"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} does not run"
          runbook: docs/operators/runbooks.md#servicedown

      - alert: ServiceNotReady
        expr: max by (job) (bodyhub_ready == 0)
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} runs, but cannot do its work"
          runbook: docs/operators/runbooks.md#servicenotready

      - alert: ProbeFailing
        expr: max by (probe) (bodyhub_probe_success == 0)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.probe }} probe fails"
          runbook: docs/operators/runbooks.md#probefailing

      - alert: WebErrors
        expr: >-
          sum(rate(bodyhub_web_responses_total{status="5xx"}[5m]))
          / sum(rate(bodyhub_web_responses_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than 5% of web requests fail
          runbook: docs/operators/runbooks.md#weberrors

      - alert: AlertsNotEvaluated
        expr: sum(increase(bodyhub_alerts_evaluations_total[15m])) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The alert service has stopped checking gateways and patients
          runbook: docs/operators/runbooks.md#alertsnotevaluated

      - alert: NotificationsFailing
        expr: sum(increase(bodyhub_alerts_notifications_total{outcome="failed"}[1h])) > 3
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Notifications cannot be delivered
          runbook: docs/operators/runbooks.md#notificationsfailing

  - name: intake
    rules:
      # A connected gateway reports every minute. The ingests and three checks are clients too.
      - alert: IngestStalled
        expr: >-
          sum(rate(bodyhub_ingest_messages_total{outcome=~"stored|health"}[3m])) == 0
          and max(bodyhub_broker_connections) > count(up{job="ingest"}) + 3
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Gateways are connected, but nothing is stored
          runbook: docs/operators/runbooks.md#ingeststalled

      - alert: FleetOffline
        expr: >-
          max(bodyhub_gateways{state="online"})
          < (max(max_over_time(bodyhub_gateways{state="online"}[1d])) >= 4) / 2
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: More than half of the gateways have gone offline
          runbook: docs/operators/runbooks.md#fleetoffline

      - alert: BatchesRejected
        expr: sum(increase(bodyhub_ingest_messages_total{outcome="rejected"}[30m])) > 10
        labels: {severity: warning}
        annotations:
          summary: Messages are going to quarantine
          runbook: docs/operators/runbooks.md#batchesrejected

      - alert: IngestThrottling
        expr: sum(rate(bodyhub_ingest_messages_total{outcome="throttled"}[2m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Ingest keeps turning messages away
          runbook: docs/operators/runbooks.md#ingestthrottling

      - alert: BrokerDropping
        expr: sum(rate(bodyhub_broker_dropped_messages_total[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Mosquitto drops messages from a full queue
          runbook: docs/operators/runbooks.md#brokerdropping

      - alert: IdentitiesDiffer
        expr: max(bodyhub_identity_mismatches) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Mosquitto and the registry differ on who may connect
          runbook: docs/operators/runbooks.md#identitiesdiffer

  - name: analysis
    rules:
      # Age, not liveness: a Celery worker can stay alive and stop consuming.
      - alert: AnalysisLate
        expr: max(bodyhub_pending_age_seconds{stage="analyse"}) > 120
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Samples wait more than two minutes to be analysed
          runbook: docs/operators/runbooks.md#analysislate

      - alert: BackgroundWorkLate
        expr: max by (stage) (bodyhub_pending_age_seconds{stage!="analyse"}) > 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Work has waited over an hour at the stage {{ $labels.stage }}"
          runbook: docs/operators/runbooks.md#backgroundworklate

      - alert: SpansFailing
        expr: max(bodyhub_failing_spans) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The analysis of some data keeps failing
          runbook: docs/operators/runbooks.md#spansfailing

  - name: upkeep
    rules:
      - alert: CertificateExpiring
        expr: max by (server) (bodyhub_certificate_expiry_timestamp_seconds) - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.server }} certificate ends within 30 days"
          runbook: docs/operators/runbooks.md#certificateexpiring

      - alert: DiskFilling
        expr: >-
          min(bodyhub_disk_free_bytes / bodyhub_disk_size_bytes) < 0.1
          or min(predict_linear(bodyhub_disk_free_bytes[6h], 3 * 86400)) < 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The disk is 90% full, or will be full within three days
          runbook: docs/operators/runbooks.md#diskfilling
