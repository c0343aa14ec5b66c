# An example. Until a receiver names a destination, alerts show only on Alertmanager's own page.
route:
  receiver: team
  group_by: [alertname, monitor_url, saga_type]
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 4h
  routes:
    # It exists only to mute other alerts.
    - matchers: [alertname = SagaStuckExplained]
      receiver: nobody
    # One service often takes part in several types of saga, and its outage is still one page.
    - matchers: ['alertname =~ "SagaConsumerDown|SagaPartitionBlocked"']
      receiver: on-call
      group_by: [alertname, monitor_url]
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
  - name: nobody

inhibit_rules:
  # Rates and silence mean nothing while records are unread. A stuck saga or a dead letter is known from records
  # that were read, so this rule does not hold those alerts back.
  - source_matchers: ['alertname =~ "SagaMonitorBehind|SagaMonitorKafkaUnreachable|SagaMonitorDown"']
    target_matchers: ['alertname =~ "SagaCompletionRateLow|SagaTrafficStopped"']
    equal: [job, monitor_url]
  # One cause, one alert.
  - source_matchers: [alertname = SagaMonitorKafkaUnreachable]
    target_matchers: [alertname = SagaMonitorBehind]
    equal: [job, monitor_url]
  # SagaConsumerDown or SagaPartitionBlocked stands for every stuck saga of this type, and says what to do.
  - source_matchers: [alertname = SagaStuckExplained]
    target_matchers: ['alertname =~ "SagaStuck|SagaCompensationStuck"']
    equal: [job, monitor_url, saga_type]
