apiVersion: 1
providers:
  - name: saga-monitor
    type: file
    options:
      path: /etc/grafana/dashboards
