apiVersion: 1
datasources:
  - name: Store
    uid: store
    type: grafana-postgresql-datasource
    url: postgresql:5432
    user: grafana
    jsonData:
      database: cellgauge
      sslmode: disable
      postgresVersion: 1500
