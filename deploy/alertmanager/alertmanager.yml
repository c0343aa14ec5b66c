# An example. Until a receiver names a destination, alerts show only on Alertmanager's own page.
route:
  receiver: team
  group_by: [alertname, monitor_url, saga_type]
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 4h
  routes:
    - matchers: [severity = critical]
      receiver: on-call
      repeat_interval: 1h

receivers:
  - name: on-call
    # pagerduty_configs:
    #   - routing_key_file: /run/secrets/pagerduty
    #     description: "{{ .CommonAnnotations.summary }}"
    #     links: [{href: "{{ (index .Alerts 0).Annotations.dashboard_url }}", text: Open in Saga Monitor}]
  - name: team
    # slack_configs:
    #   - api_url_file: /run/secrets/slack
    #     send_resolved: true
    #     text: "{{ range .Alerts }}<{{ .Annotations.dashboard_url }}|{{ .Annotations.summary }}>\n{{ end }}"

inhibit_rules:
  # Rates and silence mean nothing while records are unread. A stuck saga or a dead letter is known from records
  # that were read, so those alerts are never held back.
  - source_matchers: ['alertname =~ "SagaMonitorBehind|SagaMonitorKafkaUnreachable|SagaMonitorDown"']
    target_matchers: ['alertname =~ "SagaCompletionRateLow|SagaTrafficStopped"']
    equal: [job, monitor_url]
  # One cause, one alert.
  - source_matchers: [alertname = SagaMonitorKafkaUnreachable]
    target_matchers: [alertname = SagaMonitorBehind]
    equal: [job, monitor_url]
