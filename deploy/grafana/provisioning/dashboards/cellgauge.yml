apiVersion: 1
providers:
  - name: cellgauge
    type: file
    options:
      path: /etc/grafana/dashboards
