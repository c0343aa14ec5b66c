rule_files: [../../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - name: a double charge is critical until it is acknowledged, however long that takes
    interval: 1m
    input_series:
      - series: 'saga_findings_unacknowledged{saga_type="order", finding="duplicate_step", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 1x60 0
      - series: 'saga_findings_unacknowledged{saga_type="order", finding="duplicate_step", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0 1x60 0
      - series: 'saga_findings_total{saga_type="order", finding="duplicate_step", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 7 8x70
    alert_rule_test:
      - {alertname: SagaNewFinding, eval_time: 1m, exp_alerts: []}
      - {alertname: SagaNewFinding, eval_time: 62m, exp_alerts: []}
      - alertname: SagaNewFinding
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: critical, saga_type: order, finding: duplicate_step}
            exp_annotations:
              summary: "order: 1 newly found with duplicate_step"
              dashboard_url: https://sagas.example/findings?type=order&finding=duplicate_step
              runbook: docs/alerts.md#saganewfinding
      - alertname: SagaNewFinding
        eval_time: 60m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: critical, saga_type: order, finding: duplicate_step}
            exp_annotations:
              summary: "order: 1 newly found with duplicate_step"
              dashboard_url: https://sagas.example/findings?type=order&finding=duplicate_step
              runbook: docs/alerts.md#saganewfinding

  - name: so is a double refund, and any other finding is a warning
    interval: 1m
    input_series:
      - series: 'saga_findings_unacknowledged{saga_type="order", finding="duplicate_compensation", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 2x3
      - series: 'saga_findings_unacknowledged{saga_type="order", finding="late_success", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 3x3
    alert_rule_test:
      - alertname: SagaNewFinding
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: critical, saga_type: order, finding: duplicate_compensation}
            exp_annotations:
              summary: "order: 2 newly found with duplicate_compensation"
              dashboard_url: https://sagas.example/findings?type=order&finding=duplicate_compensation
              runbook: docs/alerts.md#saganewfinding
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, finding: late_success}
            exp_annotations:
              summary: "order: 3 newly found with late_success"
              dashboard_url: https://sagas.example/findings?type=order&finding=late_success
              runbook: docs/alerts.md#saganewfinding

  - name: an acknowledgement ends it at once
    interval: 1m
    input_series:
      - series: 'saga_findings_unacknowledged{saga_type="order", finding="late_success", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 1 1 0x9
      - series: 'saga_findings_total{saga_type="order", finding="late_success", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 1x12
    alert_rule_test:
      - {alertname: SagaNewFinding, eval_time: 3m, exp_alerts: []}

  - name: a restart of the monitor does not
    interval: 1m
    input_series:
      - series: 'saga_findings_unacknowledged{saga_type="order", finding="duplicate_step", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1 1 stale
    alert_rule_test:
      - alertname: SagaNewFinding
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: critical, saga_type: order, finding: duplicate_step}
            exp_annotations:
              summary: "order: 1 newly found with duplicate_step"
              dashboard_url: https://sagas.example/findings?type=order&finding=duplicate_step
              runbook: docs/alerts.md#saganewfinding

  - name: with a monitor that does not report acknowledgements, it fires for 15 minutes
    interval: 1m
    input_series:
      - series: 'saga_findings_total{saga_type="order", finding="late_success", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 7x5 8x30
    alert_rule_test:
      - {alertname: SagaNewFinding, eval_time: 5m, exp_alerts: []}
      - {alertname: SagaNewFinding, eval_time: 25m, exp_alerts: []}
      - alertname: SagaNewFinding
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, finding: late_success}
            exp_annotations:
              summary: "order: 1 newly found with late_success"
              dashboard_url: https://sagas.example/findings?type=order&finding=late_success
              runbook: docs/alerts.md#saganewfinding

  - name: while the monitor is behind, a finding waits until it is counted, and then stands
    interval: 1m
    input_series:
      - series: 'saga_monitor_ready{job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0x40
      - series: 'saga_findings_unacknowledged{saga_type="order", finding="late_success", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1x40
      - series: 'saga_findings_total{saga_type="order", finding="late_success", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0x5 1x35
    alert_rule_test:
      - {alertname: SagaNewFinding, eval_time: 5m, exp_alerts: []}
      - alertname: SagaNewFinding
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, finding: late_success}
            exp_annotations:
              summary: "order: 1 newly found with late_success"
              dashboard_url: https://sagas.example/findings?type=order&finding=late_success
              runbook: docs/alerts.md#saganewfinding
