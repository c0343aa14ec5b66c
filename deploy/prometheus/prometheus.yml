global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: [alertmanager:9093]

scrape_configs:
  - job_name: saga-monitor
    # One target for each replica of the `web` service.
    dns_sd_configs:
      - names: [web]
        type: A
        port: 8000
    relabel_configs:
      # Where people open the monitor, with no slash at the end. The links in alerts and in Grafana start with it.
      - target_label: monitor_url
        replacement: http://localhost:8000
