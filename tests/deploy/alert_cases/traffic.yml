rule_files: [../../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - name: 90% is low
    interval: 1m
    input_series:
      - series: 'saga_completed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0+90x30
      - series: 'saga_completed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0+90x30
      - series: 'saga_failed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0+10x30
      - series: 'saga_failed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0+10x30
    alert_rule_test:
      - {alertname: SagaCompletionRateLow, eval_time: 3m, exp_alerts: []}
      - alertname: SagaCompletionRateLow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order}
            exp_annotations:
              summary: "order: only 90% of the sagas that ended lately completed"
              dashboard_url: https://sagas.example/sagas?type=order&state=failed
              runbook: docs/alerts.md#sagacompletionratelow

  - name: 95% is not
    interval: 1m
    input_series:
      - series: 'saga_completed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0+95x30
      - series: 'saga_completed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0+95x30
      - series: 'saga_failed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0+5x30
      - series: 'saga_failed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0+5x30
    alert_rule_test:
      - {alertname: SagaCompletionRateLow, eval_time: 20m, exp_alerts: []}

  - name: no traffic has no rate, whatever failed before
    interval: 1m
    input_series:
      - series: 'saga_completed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 10x30
      - series: 'saga_completed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 10x30
      - series: 'saga_failed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 900x30
      - series: 'saga_failed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 900x30
    alert_rule_test:
      - {alertname: SagaCompletionRateLow, eval_time: 20m, exp_alerts: []}

  - name: two replicas do not make tiny traffic look large
    interval: 1m
    input_series:
      - series: 'saga_completed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0+1x30
      - series: 'saga_completed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0+1x30
      - series: 'saga_failed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0+1x30
      - series: 'saga_failed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0+1x30
    alert_rule_test:
      - {alertname: SagaCompletionRateLow, eval_time: 20m, exp_alerts: []}

  - name: the rate is exact while one replica replaces another
    interval: 1m
    input_series:
      - series: 'saga_completed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0+90x14 stale
      - series: 'saga_failed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0+10x14 stale
      - series: 'saga_completed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: _x15 1350+90x15
      - series: 'saga_failed_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: _x15 150+10x15
    alert_rule_test:
      - alertname: SagaCompletionRateLow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order}
            exp_annotations:
              summary: "order: only 90% of the sagas that ended lately completed"
              dashboard_url: https://sagas.example/sagas?type=order&state=failed
              runbook: docs/alerts.md#sagacompletionratelow

  - name: steady traffic stops, and comes back
    interval: 1m
    input_series:
      - series: 'saga_started_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0+10x60 600x50 610+10x5
      - series: 'saga_started_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0+10x60 600x50 610+10x5
    alert_rule_test:
      - {alertname: SagaTrafficStopped, eval_time: 60m, exp_alerts: []}
      - {alertname: SagaTrafficStopped, eval_time: 85m, exp_alerts: []}
      - {alertname: SagaTrafficStopped, eval_time: 113m, exp_alerts: []}
      - alertname: SagaTrafficStopped
        eval_time: 100m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order}
            exp_annotations:
              summary: "order: no saga has started for half an hour"
              dashboard_url: https://sagas.example/types/order
              runbook: docs/alerts.md#sagatrafficstopped

  - name: a rare saga may pause
    interval: 1m
    input_series:
      - series: 'saga_started_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 5000+1x20 5020x100
      - series: 'saga_started_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 5000+1x20 5020x100
    alert_rule_test:
      - {alertname: SagaTrafficStopped, eval_time: 100m, exp_alerts: []}

  - name: a monitor that is down says nothing of the traffic
    interval: 1m
    input_series:
      - series: 'saga_started_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0+10x60 stale
      - series: 'saga_started_total{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0+10x60 stale
    alert_rule_test:
      - {alertname: SagaTrafficStopped, eval_time: 100m, exp_alerts: []}

  - name: a retired type fires while it has traffic
    interval: 1m
    input_series:
      - series: 'saga_monitor_retired_type_traffic{saga_type="order", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0x5 1x5 0x5
    alert_rule_test:
      - {alertname: SagaTypeNotFollowed, eval_time: 5m, exp_alerts: []}
      - {alertname: SagaTypeNotFollowed, eval_time: 14m, exp_alerts: []}
      - alertname: SagaTypeNotFollowed
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order}
            exp_annotations:
              summary: "order: retired, but its topics still have traffic"
              dashboard_url: https://sagas.example/definitions
              runbook: docs/alerts.md#sagatypenotfollowed
