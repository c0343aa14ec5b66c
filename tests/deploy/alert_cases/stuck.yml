rule_files: [../../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - name: two replicas raise one alert with the true count, which clears on progress
    interval: 1m
    input_series:
      - series: 'saga_stuck_count{saga_type="order", state="pending", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 3 3 3 0
      - series: 'saga_stuck_count{saga_type="order", state="pending", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0 3 3 3 0
    alert_rule_test:
      - {alertname: SagaStuck, eval_time: 0m, exp_alerts: []}
      - {alertname: SagaStuck, eval_time: 1m, exp_alerts: []}
      - {alertname: SagaStuck, eval_time: 4m, exp_alerts: []}
      - alertname: SagaStuck
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, state: pending}
            exp_annotations:
              summary: "order: 3 stuck going forward, in state pending"
              dashboard_url: https://sagas.example/sagas?type=order&state=pending&stuck=true
              runbook: docs/alerts.md#sagastuck

  - name: a restart of the only replica does not resolve it
    interval: 1m
    input_series:
      - series: 'saga_stuck_count{saga_type="order", state="pending", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 2 2 stale _x4 2
    alert_rule_test:
      - alertname: SagaStuck
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, state: pending}
            exp_annotations:
              summary: "order: 2 stuck going forward, in state pending"
              dashboard_url: https://sagas.example/sagas?type=order&state=pending&stuck=true
              runbook: docs/alerts.md#sagastuck

  - name: the last figure of a replica that is gone does not keep it firing
    interval: 1m
    input_series:
      - series: 'saga_stuck_count{saga_type="order", state="pending", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 2 2 stale
      - series: 'saga_stuck_count{saga_type="order", state="pending", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 2 2 2 0 0
    alert_rule_test:
      - {alertname: SagaStuck, eval_time: 3m, exp_alerts: []}

  - name: a rollback fires after 10 minutes without progress, and only as a rollback
    interval: 1m
    input_series:
      - series: 'saga_stuck_count{saga_type="order", state="compensating", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 2x12 0
      - series: 'saga_stuck_count{saga_type="order", state="compensating", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 2x12 0
      - series: 'saga_stuck_oldest_seconds{saga_type="order", state="compensating", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 60+60x12 0
      - series: 'saga_stuck_oldest_seconds{saga_type="order", state="compensating", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 60+60x12 0
    alert_rule_test:
      - {alertname: SagaCompensationStuck, eval_time: 9m, exp_alerts: []}
      - {alertname: SagaCompensationStuck, eval_time: 13m, exp_alerts: []}
      - {alertname: SagaStuck, eval_time: 11m, exp_alerts: []}
      - alertname: SagaCompensationStuck
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: critical, saga_type: order, state: compensating}
            exp_annotations:
              summary: "order: 2 stuck in a rollback"
              dashboard_url: https://sagas.example/sagas?type=order&state=compensating&stuck=true
              runbook: docs/alerts.md#sagacompensationstuck

  - name: a long wait going forward is no stuck rollback
    interval: 1m
    input_series:
      - series: 'saga_stuck_count{saga_type="order", state="pending", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1x5
      - series: 'saga_stuck_oldest_seconds{saga_type="order", state="pending", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 9000x5
      - series: 'saga_stuck_count{saga_type="order", state="compensating", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1x5
      - series: 'saga_stuck_oldest_seconds{saga_type="order", state="compensating", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 90x5
    alert_rule_test:
      - {alertname: SagaCompensationStuck, eval_time: 5m, exp_alerts: []}
