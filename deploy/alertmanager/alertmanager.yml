# An example. Until a receiver names a destination, alerts show only on Alertmanager's own page.
route:
  receiver: team
  # A pager opens one incident for each group. With `step` and `finding` here, one that stands cannot hide another.
  group_by: [alertname, monitor_url, saga_type, step, finding, owner]
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 4h
  routes:
    # They exist only to mute other alerts.
    - matchers: ['alertname =~ "SagaStuckExplained|SagaAlertExplained"']
      receiver: nobody
    # A team with receivers of its own: copy this route for each `owner` in your definitions.
    - matchers: [owner = example-team]
      receiver: example-team
      routes:
        - matchers: ['alertname =~ "SagaConsumerDown|SagaPartitionBlocked"']
          receiver: example-team-on-call
          group_by: [alertname, monitor_url, owner]
          repeat_interval: 1h
        - matchers: [severity = critical]
          receiver: example-team-on-call
          repeat_interval: 1h
    # One service often takes part in several types of saga, and its outage is still one page.
    - matchers: ['alertname =~ "SagaConsumerDown|SagaPartitionBlocked"']
      receiver: on-call
      group_by: [alertname, monitor_url, owner]
      repeat_interval: 1h
    - matchers: [severity = critical]
      receiver: on-call
      repeat_interval: 1h

receivers:
  - name: on-call
    # pagerduty_configs:
    #   - routing_key_file: /run/secrets/pagerduty
    #     description: "{{ (index .Alerts 0).Annotations.summary }}"
    #     links: [{href: "{{ (index .Alerts 0).Annotations.dashboard_url }}", text: Open in Saga Monitor}]
  - name: team
    # slack_configs:
    #   - api_url_file: /run/secrets/slack
    #     send_resolved: true
    #     text: "{{ range .Alerts }}<{{ .Annotations.dashboard_url }}|{{ .Annotations.summary }}>\n{{ end }}"
  - name: example-team-on-call
  - name: example-team
  - name: nobody

inhibit_rules:
  # Rates and silence mean nothing while records are unread. A stuck saga or a dead letter is known from records
  # that were read, so this rule does not hold those alerts back.
  - source_matchers: ['alertname =~ "SagaMonitorBehind|SagaMonitorKafkaUnreachable|SagaMonitorDown"']
    target_matchers: ['alertname =~ "SagaCompletionRateLow|SagaStepSlow|SagaTrafficStopped"']
    equal: [job, monitor_url]
  # One cause, one alert.
  - source_matchers: [alertname = SagaMonitorKafkaUnreachable]
    target_matchers: [alertname = SagaMonitorBehind]
    equal: [job, monitor_url]
  # SagaConsumerDown or SagaPartitionBlocked stands for every stuck saga of this type, and says what to do.
  - source_matchers: [alertname = SagaStuckExplained]
    target_matchers: ['alertname =~ "SagaStuck|SagaCompensationStuck"']
    equal: [job, monitor_url, saga_type]
  # Each stuck step has an alert of its own, which says more than the type's.
  - source_matchers: ['alertname =~ "SagaStepStuck|SagaConsumerDown|SagaPartitionBlocked"']
    target_matchers: [alertname = SagaStuck]
    equal: [job, monitor_url, saga_type]
  # The rules work out when an alert is a symptom of an incident that was announced. To mute symptoms on any stuck
  # alert would let a few old sagas hide a new outage.
  - source_matchers: [alertname = SagaAlertExplained, explains = SagaStuck]
    target_matchers: [alertname = SagaStuck]
    equal: [job, monitor_url, saga_type]
  - source_matchers: [alertname = SagaAlertExplained, explains = SagaCompensationStuck]
    target_matchers: [alertname = SagaCompensationStuck]
    equal: [job, monitor_url, saga_type]
  - source_matchers: [alertname = SagaAlertExplained, explains = SagaDeadLetterWaiting]
    target_matchers: [alertname = SagaDeadLetterWaiting]
    equal: [job, monitor_url, saga_type]
  - source_matchers: [alertname = SagaAlertExplained, explains = SagaCompletionRateLow]
    target_matchers: [alertname = SagaCompletionRateLow]
    equal: [job, monitor_url, saga_type]
  - source_matchers: [alertname = SagaAlertExplained, explains = SagaStepSlow]
    target_matchers: [alertname = SagaStepSlow]
    equal: [job, monitor_url, saga_type, step]
