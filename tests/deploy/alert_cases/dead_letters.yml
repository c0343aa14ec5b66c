rule_files: [../../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - name: an open letter fires after 5 minutes
    interval: 1m
    input_series:
      - series: 'saga_dead_letters{saga_type="order", status="open", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 4x7 0
      - series: 'saga_dead_letters{saga_type="order", status="open", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0 4x7 0
    alert_rule_test:
      - {alertname: SagaDeadLetterWaiting, eval_time: 5m, exp_alerts: []}
      - {alertname: SagaDeadLetterWaiting, eval_time: 9m, exp_alerts: []}
      - alertname: SagaDeadLetterWaiting
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, status: open}
            exp_annotations:
              summary: "order: 4 dead-lettered and waiting for a person"
              dashboard_url: https://sagas.example/dead-letters?status=open&type=order
              runbook: docs/alerts.md#sagadeadletterwaiting

  - name: a poisoned letter fires at once
    interval: 1m
    input_series:
      - series: 'saga_dead_letters{saga_type="order", status="poisoned", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 1 0
      - series: 'saga_dead_letters{saga_type="order", status="poisoned", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0 1 0
    alert_rule_test:
      - {alertname: SagaDeadLetterPoisoned, eval_time: 0m, exp_alerts: []}
      - {alertname: SagaDeadLetterPoisoned, eval_time: 2m, exp_alerts: []}
      - alertname: SagaDeadLetterPoisoned
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: critical, saga_type: order, status: poisoned}
            exp_annotations:
              summary: "order: 1 dead-lettered with no automatic retry left"
              dashboard_url: https://sagas.example/dead-letters?status=poisoned&type=order
              runbook: docs/alerts.md#sagadeadletterpoisoned

  - name: an unconfirmed retry fires after 5 minutes
    interval: 1m
    input_series:
      - series: 'saga_dead_letters{saga_type="order", status="unconfirmed", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 2x7 0
      - series: 'saga_dead_letters{saga_type="order", status="unconfirmed", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0 2x7 0
    alert_rule_test:
      - {alertname: SagaRetryUnconfirmed, eval_time: 5m, exp_alerts: []}
      - {alertname: SagaRetryUnconfirmed, eval_time: 9m, exp_alerts: []}
      - alertname: SagaRetryUnconfirmed
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, status: unconfirmed}
            exp_annotations:
              summary: "order: 2 retried with no answer from the step"
              dashboard_url: https://sagas.example/dead-letters?status=unconfirmed&type=order
              runbook: docs/alerts.md#sagaretryunconfirmed

  - name: letters that are closed or being retried need nobody
    interval: 1m
    input_series:
      - series: 'saga_dead_letters{saga_type="order", status="retrying", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 5x20
      - series: 'saga_dead_letters{saga_type="order", status="recovered", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 5x20
      - series: 'saga_dead_letters{saga_type="order", status="resolved", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 5x20
    alert_rule_test:
      - {alertname: SagaDeadLetterWaiting, eval_time: 20m, exp_alerts: []}
      - {alertname: SagaDeadLetterPoisoned, eval_time: 20m, exp_alerts: []}
      - {alertname: SagaRetryUnconfirmed, eval_time: 20m, exp_alerts: []}
