# turnstr with Prometheus and Grafana, to try on one machine: docker compose -f deploy/compose.yml up
# Untested: the test suite has no Docker engine.
#
# All three share one network namespace, so the files in grafana/, which name 127.0.0.1, serve unchanged.
services:
  turnstr:
    build: ..
    environment:
      TURNSTR_SERVER__PUBLIC_URL: http://127.0.0.1:8700
    ports:
      - 127.0.0.1:8700:8700
      - 127.0.0.1:8701:8701
      - 127.0.0.1:9090:9090 # Prometheus
      - 127.0.0.1:3000:3000 # Grafana
    volumes:
      - data:/data
    stop_grace_period: 30s

  prometheus:
    image: prom/prometheus:v3.5.0
    network_mode: service:turnstr
    volumes:
      - ../grafana/prometheus:/etc/prometheus:ro

  grafana:
    image: grafana/grafana:12.1.0
    network_mode: service:turnstr
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/var/lib/grafana/dashboards/turnstr:ro

volumes:
  data:
