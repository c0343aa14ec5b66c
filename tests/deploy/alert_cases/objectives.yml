rule_files: [../../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - name: one answer in 20 may be over the objective
    interval: 1m
    input_series:
      - series: 'saga_step_over_objective_total{saga_type="order", step="pay", owner="payments", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0+50x30
      - series: 'saga_step_duration_seconds_count{saga_type="order", step="pay", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0+1000x30
    alert_rule_test:
      - {alertname: SagaStepSlow, eval_time: 25m, exp_alerts: []}

  - name: one more misses it, until the last 15 minutes are good again
    interval: 1m
    input_series:
      - series: 'saga_step_over_objective_total{saga_type="order", step="pay", owner="payments", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0+51x30 1530x20
      - series: 'saga_step_duration_seconds_count{saga_type="order", step="pay", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0+1000x50
      - series: 'saga_step_over_objective_total{saga_type="order", step="pay", owner="payments", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0+51x30 1530x20
      - series: 'saga_step_duration_seconds_count{saga_type="order", step="pay", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0+1000x50
      - series: 'saga_step_objective_seconds{saga_type="order", step="pay", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 2x50
      - series: 'saga_owner_info{saga_type="order", step="pay", owner="payments", runbook="https://wiki.example/pay?a=1&b=2", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1x50
    alert_rule_test:
      - {alertname: SagaStepSlow, eval_time: 5m, exp_alerts: []}
      - {alertname: SagaStepSlow, eval_time: 45m, exp_alerts: []}
      - alertname: SagaStepSlow
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: pay, owner: payments}
            exp_annotations:
              summary: "order: pay misses its objective of 2s: 5.1% of its answers took longer lately"
              dashboard_url: https://sagas.example/types/order
              runbook: https://wiki.example/pay?a=1&b=2

  - name: very little traffic proves nothing, however slow
    interval: 1m
    input_series:
      - series: 'saga_step_over_objective_total{saga_type="order", step="pay", owner="payments", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0+1x30
      - series: 'saga_step_duration_seconds_count{saga_type="order", step="pay", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0+1x30
    alert_rule_test:
      - {alertname: SagaStepSlow, eval_time: 25m, exp_alerts: []}

  - name: nor do two slow answers
    interval: 1m
    input_series:
      - series: 'saga_step_over_objective_total{saga_type="order", step="pay", owner="payments", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 2x30
      - series: 'saga_step_duration_seconds_count{saga_type="order", step="pay", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 25x30
    alert_rule_test:
      - {alertname: SagaStepSlow, eval_time: 10m, exp_alerts: []}
