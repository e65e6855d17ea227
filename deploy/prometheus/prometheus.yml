global:
  scrape_interval: 10s
  evaluation_interval: 10s

rule_files: [alerts.yml]

scrape_configs:
  # Compose gives the service's name one address for each worker, however far it is scaled.
  - job_name: cellgauge
    dns_sd_configs:
      - names: [worker]
        type: A
        port: 9400
        refresh_interval: 10s
