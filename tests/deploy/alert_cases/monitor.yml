rule_files: [../../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - name: it is down only when every replica is
    interval: 1m
    input_series:
      - series: 'up{job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1 0x10
      - series: 'up{job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 1x5 0x5
    alert_rule_test:
      - {alertname: SagaMonitorDown, eval_time: 5m, exp_alerts: []}
      - {alertname: SagaMonitorDown, eval_time: 7m, exp_alerts: []}
      - alertname: SagaMonitorDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: critical}
            exp_annotations:
              summary: "Prometheus can scrape no replica of Saga Monitor, so nothing watches the sagas"
              dashboard_url: https://sagas.example/health
              runbook: docs/alerts.md#sagamonitordown

  - name: no target at all is down too
    interval: 1m
    input_series: []
    alert_rule_test:
      - alertname: SagaMonitorDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: saga-monitor, severity: critical}
            exp_annotations:
              summary: "Prometheus can scrape no replica of Saga Monitor, so nothing watches the sagas"
              dashboard_url: http://localhost:8000/health
              runbook: docs/alerts.md#sagamonitordown

  - name: Kafka is away for more than a moment
    interval: 1m
    input_series:
      - series: 'saga_monitor_kafka_up{job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1 0 1 0x4
      - series: 'saga_monitor_kafka_up{job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 1 0 1 0x4
    alert_rule_test:
      - {alertname: SagaMonitorKafkaUnreachable, eval_time: 1m, exp_alerts: []}
      - {alertname: SagaMonitorKafkaUnreachable, eval_time: 4m, exp_alerts: []}
      - alertname: SagaMonitorKafkaUnreachable
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: critical}
            exp_annotations:
              summary: "Saga Monitor is not reading from Kafka, so it notices no new fault"
              dashboard_url: https://sagas.example/health
              runbook: docs/alerts.md#sagamonitorkafkaunreachable

  - name: it is behind for more than a moment
    interval: 1m
    input_series:
      - series: 'saga_monitor_ready{job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1 0 0 1 0x4 1
      - series: 'saga_monitor_ready{job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 1 0 0 1 0x4 1
    alert_rule_test:
      - {alertname: SagaMonitorBehind, eval_time: 2m, exp_alerts: []}
      - {alertname: SagaMonitorBehind, eval_time: 6m, exp_alerts: []}
      - {alertname: SagaMonitorBehind, eval_time: 9m, exp_alerts: []}
      - alertname: SagaMonitorBehind
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning}
            exp_annotations:
              summary: "Saga Monitor is behind its topics, so it notices faults late"
              dashboard_url: https://sagas.example/health
              runbook: docs/alerts.md#sagamonitorbehind

  - name: a send waits too long
    interval: 1m
    input_series:
      - series: 'saga_monitor_outbox_oldest_seconds{job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0+60x4 0
      - series: 'saga_monitor_outbox_oldest_seconds{job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0+60x4 0
    alert_rule_test:
      - {alertname: SagaMonitorCannotSend, eval_time: 2m, exp_alerts: []}
      - {alertname: SagaMonitorCannotSend, eval_time: 5m, exp_alerts: []}
      - alertname: SagaMonitorCannotSend
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: critical}
            exp_annotations:
              summary: "Retries that were asked for are not reaching Kafka"
              dashboard_url: https://sagas.example/health
              runbook: docs/alerts.md#sagamonitorcannotsend

  - name: a send fails
    interval: 1m
    input_series:
      - series: 'saga_monitor_send_failures_total{job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 3x5 4x30
      - series: 'saga_monitor_send_failures_total{job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 3x5 4x30
    alert_rule_test:
      - {alertname: SagaMonitorCannotSend, eval_time: 5m, exp_alerts: []}
      - {alertname: SagaMonitorCannotSend, eval_time: 25m, exp_alerts: []}
      - alertname: SagaMonitorCannotSend
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: critical}
            exp_annotations:
              summary: "Retries that were asked for are not reaching Kafka"
              dashboard_url: https://sagas.example/health
              runbook: docs/alerts.md#sagamonitorcannotsend

  - name: a record is unreadable, which an unmatched one is not
    interval: 1m
    input_series:
      - series: 'saga_monitor_records_total{topic="orders", outcome="unreadable", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 9x5 11x30
      - series: 'saga_monitor_records_total{topic="orders", outcome="unreadable", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 9x5 11x30
      - series: 'saga_monitor_records_total{topic="orders", outcome="unmatched", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0+5x35
      - series: 'saga_monitor_records_total{topic="orders", outcome="unmatched", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0+5x35
    alert_rule_test:
      - {alertname: SagaMonitorUnreadableRecords, eval_time: 5m, exp_alerts: []}
      - {alertname: SagaMonitorUnreadableRecords, eval_time: 25m, exp_alerts: []}
      - alertname: SagaMonitorUnreadableRecords
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, topic: orders}
            exp_annotations:
              summary: "orders: 2 set aside as unreadable"
              dashboard_url: https://sagas.example/health
              runbook: docs/alerts.md#sagamonitorunreadablerecords

  - name: records are lost to Kafka's retention
    interval: 1m
    input_series:
      - series: 'saga_monitor_gap_records_total{topic="orders", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0x5 300x30
      - series: 'saga_monitor_gap_records_total{topic="orders", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0x5 300x30
    alert_rule_test:
      - {alertname: SagaMonitorRecordsLost, eval_time: 5m, exp_alerts: []}
      - {alertname: SagaMonitorRecordsLost, eval_time: 25m, exp_alerts: []}
      - alertname: SagaMonitorRecordsLost
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, topic: orders}
            exp_annotations:
              summary: "orders: 300 removed by Kafka before the monitor read them"
              dashboard_url: https://sagas.example/health
              runbook: docs/alerts.md#sagamonitorrecordslost
