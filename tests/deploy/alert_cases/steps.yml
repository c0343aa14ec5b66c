rule_files: [../../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - name: 16 sagas that stand at one step do not hide 2,601 at another, and each has its owner, runbook and money
    interval: 1m
    input_series:
      - series: 'saga_stuck_steps{saga_type="order", step="ship", cause="no_reply", owner="shop", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 16x9
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="no_reply", owner="payments", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0x4 2601x2 0
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="no_reply", owner="payments", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 0x4 2601x2 0
      - series: 'saga_stuck_count{saga_type="order", state="pending", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 16x4 2617x2 16
      - series: 'saga_owner_info{saga_type="order", step="ship", owner="shop", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1x9
      - series: 'saga_owner_info{saga_type="order", step="pay", owner="payments", runbook="https://wiki.example/pay?a=1&b=2", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1x9
      - series: 'saga_owner_info{saga_type="order", step="pay", owner="payments", runbook="https://wiki.example/pay?a=1&b=2", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 1x9
      - series: 'saga_stuck_step_amount{saga_type="order", step="pay", currency="EUR", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 276913.5x9
      - series: 'saga_stuck_step_amount{saga_type="order", step="pay", currency="EUR", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: 276913.5x9
      - series: 'saga_stuck_step_amount{saga_type="order", step="pay", currency="USD", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 20x9
      - series: 'saga_stuck_step_amount{saga_type="order", step="ship", currency="EUR", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0x9
    alert_rule_test:
      - {alertname: SagaStepStuck, eval_time: 0m, exp_alerts: []}
      - alertname: SagaStepStuck
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: ship, cause: no_reply, owner: shop}
            exp_annotations:
              summary: "order: 16 stuck at ship (16 no_reply)"
              dashboard_url: https://sagas.example/sagas?type=order&step=ship&stuck=true
              runbook: docs/alerts.md#sagastepstuck
      - alertname: SagaStepStuck
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: ship, cause: no_reply, owner: shop}
            exp_annotations:
              summary: "order: 16 stuck at ship (16 no_reply)"
              dashboard_url: https://sagas.example/sagas?type=order&step=ship&stuck=true
              runbook: docs/alerts.md#sagastepstuck
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: pay, cause: no_reply, owner: payments}
            exp_annotations:
              summary: "order: 2601 stuck at pay (2601 no_reply). Held up at this step: EUR 276913.50, USD 20.00"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&stuck=true
              runbook: https://wiki.example/pay?a=1&b=2
      - alertname: SagaStepStuck
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: ship, cause: no_reply, owner: shop}
            exp_annotations:
              summary: "order: 16 stuck at ship (16 no_reply)"
              dashboard_url: https://sagas.example/sagas?type=order&step=ship&stuck=true
              runbook: docs/alerts.md#sagastepstuck

  - name: a name is quoted in the link and in the look-ups, and sagas that wait for no step have a link too
    interval: 1m
    input_series:
      - series: 'saga_stuck_steps{saga_type="order", step="a&b \"c\"", cause="no_reply", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1x3
      - series: 'saga_stuck_steps{saga_type="order", step="", cause="unknown", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 2x3
      - series: 'saga_owner_info{saga_type="order", step="a&b \"c\"", runbook="https://wiki.example/pay?a=1&b=2", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1x3
    alert_rule_test:
      - alertname: SagaStepStuck
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: "a&b \"c\"", cause: no_reply}
            exp_annotations:
              summary: "order: 1 stuck at a&b \"c\" (1 no_reply)"
              dashboard_url: https://sagas.example/sagas?type=order&step=a%26b+%22c%22&stuck=true
              runbook: https://wiki.example/pay?a=1&b=2
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, cause: unknown}
            exp_annotations:
              summary: "order: 2 stuck before its end (2 unknown)"
              dashboard_url: https://sagas.example/sagas?type=order&step=%2C&stuck=true
              runbook: docs/alerts.md#sagastepstuck

  - name: a cause that is judged late, and later cannot be judged, is one alert throughout
    interval: 1m
    input_series:
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="unknown", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 9 1 1 9x20
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="no_reply", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 8 8 0x20
    alert_rule_test:
      - alertname: SagaStepStuck
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: pay, cause: no_reply}
            exp_annotations:
              summary: "order: 9 stuck at pay (8 no_reply, 1 unknown)"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&stuck=true
              runbook: docs/alerts.md#sagastepstuck
      - alertname: SagaStepStuck
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: pay, cause: no_reply}
            exp_annotations:
              summary: "order: 9 stuck at pay (9 unknown)"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&stuck=true
              runbook: docs/alerts.md#sagastepstuck
      - alertname: SagaStepStuck
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: pay, cause: no_reply}
            exp_annotations:
              summary: "order: 9 stuck at pay (9 unknown)"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&stuck=true
              runbook: docs/alerts.md#sagastepstuck

  - name: a cause that goes back and forth is one alert throughout
    interval: 1m
    input_series:
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="no_reply", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 9 0 9 0
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="consumer_lagging", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 9 0 9 0 12
    alert_rule_test:
      - alertname: SagaStepStuck
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: pay, cause: no_reply}
            exp_annotations:
              summary: "order: 9 stuck at pay (9 no_reply)"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&stuck=true
              runbook: docs/alerts.md#sagastepstuck
      - alertname: SagaStepStuck
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: pay, cause: no_reply}
            exp_annotations:
              summary: "order: 9 stuck at pay (9 consumer_lagging)"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&stuck=true
              runbook: docs/alerts.md#sagastepstuck
      - alertname: SagaStepStuck
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: pay, cause: no_reply}
            exp_annotations:
              summary: "order: 12 stuck at pay (12 consumer_lagging)"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&stuck=true
              runbook: docs/alerts.md#sagastepstuck

  - name: a new cause with far more sagas at the same step is news at once
    interval: 1m
    input_series:
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="no_reply", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 16x5
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="dead_lettered", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 0 20 2601
    alert_rule_test:
      - alertname: SagaStepStuck
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: pay, cause: no_reply}
            exp_annotations:
              summary: "order: 36 stuck at pay (20 dead_lettered, 16 no_reply)"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&stuck=true
              runbook: docs/alerts.md#sagastepstuck
      - alertname: SagaStepStuck
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: pay, cause: dead_lettered}
            exp_annotations:
              summary: "order: 2617 stuck at pay (2601 dead_lettered, 16 no_reply)"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&stuck=true
              runbook: docs/alerts.md#sagastepstuck

  - name: a cause that has had no saga for 5 minutes yields to the one that is left
    interval: 1m
    input_series:
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="no_reply", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 9 9 0x9
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="not_requested", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 0 1x9
    alert_rule_test:
      - alertname: SagaStepStuck
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: pay, cause: no_reply}
            exp_annotations:
              summary: "order: 1 stuck at pay (1 not_requested)"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&stuck=true
              runbook: docs/alerts.md#sagastepstuck
      - alertname: SagaStepStuck
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: pay, cause: not_requested}
            exp_annotations:
              summary: "order: 1 stuck at pay (1 not_requested)"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&stuck=true
              runbook: docs/alerts.md#sagastepstuck

  - name: replicas that were scraped before and after the cause was judged count each saga once
    interval: 1m
    input_series:
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="unknown", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 9x3
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="no_reply", job="saga-monitor", monitor_url="https://sagas.example", instance="b"}'
        values: _ _ 9 9
    promql_expr_test:
      - expr: sum(step:saga_stuck_steps:max)
        eval_time: 2m
        exp_samples: [{labels: '{}', value: 9}]
    alert_rule_test:
      - alertname: SagaStepStuck
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: pay, cause: unknown}
            exp_annotations:
              summary: "order: 9 stuck at pay (9 unknown)"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&stuck=true
              runbook: docs/alerts.md#sagastepstuck

  - name: a stopped consumer has its own alert, and its backlog has this one only 5 minutes after the fix
    interval: 1m
    input_series:
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="unknown", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1 1 1 1 0x9
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="consumer_down", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 9 9 9 0x9
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="consumer_lagging", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 0 0 0 5x9
      - series: 'saga_stuck_count{saga_type="order", state="pending", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1 10 10 10 5x9
    alert_rule_test:
      - {alertname: SagaStepStuck, eval_time: 1m, exp_alerts: []}
      - {alertname: SagaStepStuck, eval_time: 2m, exp_alerts: []}
      - {alertname: SagaStepStuck, eval_time: 4m, exp_alerts: []}
      - {alertname: SagaStepStuck, eval_time: 7m, exp_alerts: []}
      - alertname: SagaStepStuck
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: pay, cause: consumer_lagging}
            exp_annotations:
              summary: "order: 5 stuck at pay (5 consumer_lagging)"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&stuck=true
              runbook: docs/alerts.md#sagastepstuck
      - {alertname: SagaAlertExplained, eval_time: 3m, exp_alerts: []}
      - {alertname: SagaAlertExplained, eval_time: 10m, exp_alerts: []}
      - alertname: SagaAlertExplained
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: info, saga_type: order, explains: SagaStuck}
            exp_annotations:
              summary: "order: SagaStuck repeats an alert that was sent already"
              dashboard_url: https://sagas.example/sagas?type=order&stuck=true
              runbook: docs/alerts.md#sagaalertexplained

  - name: a stopped consumer's alert stands for 15 minutes while its cause cannot be judged, and says so
    interval: 1m
    input_series:
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="consumer_down", owner="payments", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 9 9 0x20
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="unknown", owner="payments", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 0 0 11x20
      - series: 'saga_owner_info{saga_type="order", step="pay", owner="payments", runbook="https://wiki.example/pay?a=1&b=2", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1x20
      - series: 'saga_stuck_step_amount{saga_type="order", step="pay", currency="EUR", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 90x20
    alert_rule_test:
      - alertname: SagaConsumerDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: critical, saga_type: order, step: pay, cause: consumer_down, owner: payments}
            exp_annotations:
              summary: "order: 9 stuck at pay, whose consumer has stopped. Start it, and do not re-send. Held up at this step: EUR 90.00"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&cause=consumer_down
              runbook: https://wiki.example/pay?a=1&b=2
      - alertname: SagaConsumerDown
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: critical, saga_type: order, step: pay, cause: consumer_down, owner: payments}
            exp_annotations:
              summary: "order: 9 stuck at pay, whose consumer has stopped. Start it, and do not re-send. The cause cannot be confirmed now. Held up at this step: EUR 90.00"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&cause=unknown
              runbook: https://wiki.example/pay?a=1&b=2
      - {alertname: SagaConsumerDown, eval_time: 18m, exp_alerts: []}
      - {alertname: SagaStepStuck, eval_time: 14m, exp_alerts: []}

  - name: a type's alerts have its owner, runbook and money, and a restart of the monitor changes no label
    interval: 1m
    input_series:
      - series: 'saga_stuck_count{saga_type="order", state="pending", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 2 2 stale
      - series: 'saga_stuck_steps{saga_type="order", step="pay", cause="no_reply", owner="payments", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 2 2 stale
      - series: 'saga_owner_info{saga_type="order", step="", owner="shop", runbook="https://wiki.example/pay?a=1&b=2", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1 1 stale
      - series: 'saga_owner_info{saga_type="order", step="pay", owner="payments", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 1 1 stale
      - series: 'saga_stuck_amount{saga_type="order", state="pending", currency="EUR", job="saga-monitor", monitor_url="https://sagas.example", instance="a"}'
        values: 90 90 stale
    alert_rule_test:
      - alertname: SagaStuck
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, state: pending, owner: shop}
            exp_annotations:
              summary: "order: 2 stuck going forward, in state pending. Held up: EUR 90.00"
              dashboard_url: https://sagas.example/sagas?type=order&state=pending&stuck=true
              runbook: https://wiki.example/pay?a=1&b=2
      - alertname: SagaStuck
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, state: pending, owner: shop}
            exp_annotations:
              summary: "order: 2 stuck going forward, in state pending"
              dashboard_url: https://sagas.example/sagas?type=order&state=pending&stuck=true
              runbook: https://wiki.example/pay?a=1&b=2
      - alertname: SagaStepStuck
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: saga-monitor, monitor_url: "https://sagas.example", severity: warning, saga_type: order, step: pay, cause: no_reply, owner: payments}
            exp_annotations:
              summary: "order: 2 stuck at pay (2 no_reply)"
              dashboard_url: https://sagas.example/sagas?type=order&step=pay&stuck=true
              runbook: docs/alerts.md#sagastepstuck
