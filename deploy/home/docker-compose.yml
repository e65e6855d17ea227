# One battery at home: `cellgauge serve` on MQTT, with no Kafka. See docs/service.md.
# Change the broker, the source and the battery below, and write the page's password into web-password.txt.
name: cellgauge-home

services:
  serve:
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    command: [serve]
    environment:
      CELLGAUGE_STORE: /var/lib/cellgauge/home.db
      CELLGAUGE_MQTT: mqtt://host.docker.internal:1883
      CELLGAUGE_MQTT_SOURCE: esphome-jk:jk-bms
      CELLGAUGE_CHEMISTRY: lfp
      CELLGAUGE_CAPACITY: "280"
      CELLGAUGE_WEB_HOST: 0.0.0.0
      CELLGAUGE_WEB_PORT: "8050"
      CELLGAUGE_WEB_PASSWORD_FILE: /run/secrets/web-password
    secrets: [web-password]
    extra_hosts: ["host.docker.internal:host-gateway"]
    ports: ["127.0.0.1:8050:8050"]
    volumes: ["store:/var/lib/cellgauge"]
    restart: unless-stopped
    init: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    logging:
      driver: local
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8050/healthz', timeout=5)"]
      interval: 60s
      timeout: 10s
      start_period: 2m

secrets:
  web-password:
    file: web-password.txt

volumes:
  store:
