rule_files: [../../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - name: a stopped consumer raises one alert with the true count, which clears when its series goes
    interval: 1m
    input_series:
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="consumer_down", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: _ 500 500 500 stale
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="consumer_down", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: _ 500 500 500 stale
      - series: 'saga_stuck_count{saga_type="order", state="pending", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 500 500 500 0
    alert_rule_test:
      - {alertname: SagaConsumerDown, eval_time: 1m, exp_alerts: []}
      - {alertname: SagaConsumerDown, eval_time: 4m, exp_alerts: []}
      - {alertname: SagaPartitionBlocked, eval_time: 2m, exp_alerts: []}
      - {alertname: SagaStuckExplained, eval_time: 4m, exp_alerts: []}
      - alertname: SagaConsumerDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: critical, saga_type: order, step: pay, cause: consumer_down}
            exp_annotations:
              summary: "order: 500 stuck at pay, whose consumer has stopped. Start it, and do not re-send"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&cause=consumer_down
              runbook: docs/alerts.md#sagaconsumerdown
      - alertname: SagaStuckExplained
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: info, saga_type: order}
            exp_annotations:
              summary: "order: a stopped consumer or a blocked partition explains every stuck saga"
              dashboard_url: https://sagas.example/sagas?type=order&stuck=true
              runbook: docs/alerts.md#sagastuckexplained
      - alertname: SagaStuck
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, state: pending}
            exp_annotations:
              summary: "order: 500 stuck going forward, in state pending"
              dashboard_url: https://sagas.example/sagas?type=order&state=pending&stuck=true
              runbook: docs/alerts.md#sagastuck

  - name: a blocked partition has its own alert, whose link quotes the step's name, and which clears at zero
    interval: 1m
    input_series:
      - series: 'saga_stuck_steps{saga_type="order", step="pack & ship", cause="partition_blocked", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 69 69 0
      - series: 'saga_stuck_count{saga_type="order", state="pending", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 69 69 0
    alert_rule_test:
      - {alertname: SagaPartitionBlocked, eval_time: 1m, exp_alerts: []}
      - {alertname: SagaPartitionBlocked, eval_time: 3m, exp_alerts: []}
      - {alertname: SagaConsumerDown, eval_time: 2m, exp_alerts: []}
      - {alertname: SagaStuckExplained, eval_time: 3m, exp_alerts: []}
      - alertname: SagaPartitionBlocked
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: critical, saga_type: order, step: pack & ship, cause: partition_blocked}
            exp_annotations:
              summary: "order: 69 stuck at pack & ship on a blocked partition. Deal with its first record, and do not re-send"
              dashboard_url: https://sagas.example/sagas?type=order&step=pack+%26+ship&cause=partition_blocked
              runbook: docs/alerts.md#sagapartitionblocked
      - alertname: SagaStuckExplained
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: info, saga_type: order}
            exp_annotations:
              summary: "order: a stopped consumer or a blocked partition explains every stuck saga"
              dashboard_url: https://sagas.example/sagas?type=order&stuck=true
              runbook: docs/alerts.md#sagastuckexplained

  - name: no other cause raises either
    interval: 1m
    input_series:
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="consumer_lagging", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1x3
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="no_reply", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1x3
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="not_requested", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1x3
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="dead_lettered", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1x3
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="unknown", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1x3
      - series: 'saga_stuck_count{saga_type="order", state="pending", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 5x3
    alert_rule_test:
      - {alertname: SagaConsumerDown, eval_time: 3m, exp_alerts: []}
      - {alertname: SagaPartitionBlocked, eval_time: 3m, exp_alerts: []}
      - {alertname: SagaStuckExplained, eval_time: 3m, exp_alerts: []}

  - name: while no replica answers, it stands for 15 minutes
    interval: 1m
    input_series:
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="consumer_down", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 2 2 stale
      - series: 'saga_stuck_count{saga_type="order", state="pending", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 2 2 stale
    alert_rule_test:
      - {alertname: SagaConsumerDown, eval_time: 18m, exp_alerts: []}
      - alertname: SagaConsumerDown
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: critical, saga_type: order, step: pay, cause: consumer_down}
            exp_annotations:
              summary: "order: 2 stuck at pay, whose consumer has stopped. Start it, and do not re-send"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&cause=consumer_down
              runbook: docs/alerts.md#sagaconsumerdown

  - name: a restart of the monitor does not bring back an incident that is over
    interval: 1m
    input_series:
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="consumer_down", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 2 2 stale
      - series: 'saga_stuck_count{saga_type="order", state="pending", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 2 2 0 0 stale
    alert_rule_test:
      - {alertname: SagaConsumerDown, eval_time: 7m, exp_alerts: []}
      - {alertname: SagaStuckExplained, eval_time: 7m, exp_alerts: []}

  - name: one saga that is stuck for another reason is enough to keep the general alerts
    interval: 1m
    input_series:
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="consumer_down", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 500x3
      - series: 'saga_stuck_steps{saga_type="order", step="ship", cause="no_reply", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: _ _ 1 1
      - series: 'saga_stuck_steps{saga_type="trip", step="ship", cause="no_reply", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1x3
      - series: 'saga_stuck_count{saga_type="order", state="pending", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 500 500 501 501
    alert_rule_test:
      - {alertname: SagaStuckExplained, eval_time: 2m, exp_alerts: []}
      - alertname: SagaStuckExplained
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: info, saga_type: order}
            exp_annotations:
              summary: "order: a stopped consumer or a blocked partition explains every stuck saga"
              dashboard_url: https://sagas.example/sagas?type=order&stuck=true
              runbook: docs/alerts.md#sagastuckexplained
      - alertname: SagaConsumerDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: critical, saga_type: order, step: pay, cause: consumer_down}
            exp_annotations:
              summary: "order: 500 stuck at pay, whose consumer has stopped. Start it, and do not re-send"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&cause=consumer_down
              runbook: docs/alerts.md#sagaconsumerdown

  - name: the backlog and the sagas not yet judged are the same incident, for 5 minutes after the fix
    interval: 1m
    input_series:
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="unknown", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1x12
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="consumer_down", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 9 9 9 stale
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="consumer_lagging", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: _ _ _ 5x9
      - series: 'saga_stuck_count{saga_type="order", state="pending", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 9 9 9 5x9
    alert_rule_test:
      - {alertname: SagaConsumerDown, eval_time: 3m, exp_alerts: []}
      - {alertname: SagaStuckExplained, eval_time: 9m, exp_alerts: []}
      - alertname: SagaStuckExplained
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: info, saga_type: order}
            exp_annotations:
              summary: "order: a stopped consumer or a blocked partition explains every stuck saga"
              dashboard_url: https://sagas.example/sagas?type=order&stuck=true
              runbook: docs/alerts.md#sagastuckexplained

  - name: a consumer that lags at another step is not
    interval: 1m
    input_series:
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="consumer_down", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 9x3
      - series: 'saga_stuck_steps{saga_type="order", step="ship", cause="consumer_lagging", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 5x3
      - series: 'saga_stuck_count{saga_type="order", state="pending", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 14x3
    alert_rule_test:
      - {alertname: SagaStuckExplained, eval_time: 3m, exp_alerts: []}
