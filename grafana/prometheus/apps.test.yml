# promtool test rules grafana/prometheus/*.test.yml
# A check with no `exp_alerts` expects silence.
rule_files: [recording.yml, alerts.yml]
evaluation_interval: 1m

tests:
  - name: a restart is quiet, one dead upstream warns, and the last one pages in its place
    interval: 1m
    input_series:
      - { series: 'turnstr_upstream_up{instance="a", app="wiki", upstream="one"}', values: 1 0 1 0x17 }
      - { series: 'turnstr_upstream_up{instance="a", app="wiki", upstream="two"}', values: 1 0 1x9 0x8 }
      - { series: 'turnstr_upstream_up{instance="a", app="blog", upstream="one"}', values: 1x20 }
    alert_rule_test:
      - { eval_time: 1m, alertname: TurnstrAppDown }
      - { eval_time: 4m, alertname: TurnstrUpstreamDown }
      - { eval_time: 10m, alertname: TurnstrAppDown }
      - eval_time: 10m
        alertname: TurnstrUpstreamDown
        exp_alerts:
          - exp_labels: { instance: a, app: wiki, upstream: one, severity: warning }
            exp_annotations:
              summary: a has set aside one of the app wiki
              runbook: docs/runbook.md#turnstrupstreamdown
      - eval_time: 13m
        alertname: TurnstrAppDown
        exp_alerts:
          - exp_labels: { instance: a, app: wiki, severity: critical }
            exp_annotations:
              summary: a has no working upstream for the app wiki
              runbook: docs/runbook.md#turnstrappdown
      - { eval_time: 20m, alertname: TurnstrUpstreamDown }

  - name: an app's own errors page once for all replicas, though a busier app is well
    interval: 1m
    input_series:
      - { series: 'turnstr_upstream_up{instance="a", app="wiki", upstream="one"}', values: 1x20 }
      - { series: 'turnstr_upstream_requests_total{instance="a", app="wiki", result="ok"}', values: 0+90x20 }
      - { series: 'turnstr_upstream_requests_total{instance="a", app="wiki", result="5xx"}', values: 0+5x20 }
      - { series: 'turnstr_upstream_requests_total{instance="b", app="wiki", result="timeout"}', values: 0+4x20 }
      - { series: 'turnstr_upstream_requests_total{instance="a", app="blog", result="ok"}', values: 0+10000x20 }
      - { series: 'turnstr_upstream_requests_total{instance="a", app="blog", result="5xx"}', values: 0+100x20 }
    alert_rule_test:
      - { eval_time: 4m, alertname: TurnstrAppFailing }
      - eval_time: 12m
        alertname: TurnstrAppFailing
        exp_alerts:
          - exp_labels: { app: wiki, severity: critical }
            exp_annotations:
              summary: Over 5% of requests to the app wiki are failing
              runbook: docs/runbook.md#turnstrappfailing

  - name: a burst, a few errors on a quiet site, and an app that is down do not count as failing
    interval: 1m
    input_series:
      - { series: 'turnstr_upstream_requests_total{instance="a", app="burst", result="broken"}', values: 0x5 500x14 }
      - { series: 'turnstr_upstream_requests_total{instance="a", app="quiet", result="5xx"}', values: 0+0.5x20 }
      - { series: 'turnstr_upstream_up{instance="a", app="dead", upstream="one"}', values: 0x20 }
      - { series: 'turnstr_upstream_requests_total{instance="a", app="dead", result="unreachable"}', values: 0+100x20 }
    alert_rule_test:
      - { eval_time: 10m, alertname: TurnstrAppFailing }
      - { eval_time: 11m, alertname: TurnstrAppFailing }
      - { eval_time: 20m, alertname: TurnstrAppFailing }

  - name: an app that is slow for most warns, and a slow tail or a few slow answers do not
    interval: 1m
    input_series:
      - { series: 'turnstr_upstream_duration_seconds_bucket{instance="a", app="wiki", le="1"}', values: 0+10x30 }
      - { series: 'turnstr_upstream_duration_seconds_bucket{instance="a", app="wiki", le="5"}', values: 0+100x30 }
      - { series: 'turnstr_upstream_duration_seconds_bucket{instance="a", app="wiki", le="+Inf"}', values: 0+100x30 }
      - { series: 'turnstr_upstream_duration_seconds_count{instance="a", app="wiki"}', values: 0+100x30 }
      - { series: 'turnstr_upstream_duration_seconds_bucket{instance="a", app="blog", le="1"}', values: 0+80x30 }
      - { series: 'turnstr_upstream_duration_seconds_bucket{instance="a", app="blog", le="5"}', values: 0+100x30 }
      - { series: 'turnstr_upstream_duration_seconds_bucket{instance="a", app="blog", le="+Inf"}', values: 0+100x30 }
      - { series: 'turnstr_upstream_duration_seconds_count{instance="a", app="blog"}', values: 0+100x30 }
      - { series: 'turnstr_upstream_duration_seconds_bucket{instance="a", app="quiet", le="1"}', values: 0x30 }
      - { series: 'turnstr_upstream_duration_seconds_bucket{instance="a", app="quiet", le="5"}', values: 0+1x30 }
      - { series: 'turnstr_upstream_duration_seconds_bucket{instance="a", app="quiet", le="+Inf"}', values: 0+1x30 }
      - { series: 'turnstr_upstream_duration_seconds_count{instance="a", app="quiet"}', values: 0+1x30 }
    alert_rule_test:
      - { eval_time: 10m, alertname: TurnstrAppSlow }
      - eval_time: 25m
        alertname: TurnstrAppSlow
        exp_alerts:
          - exp_labels: { app: wiki, severity: warning }
            exp_annotations:
              summary: Half of the answers of the app wiki take over 2.5 s
              runbook: docs/runbook.md#turnstrappslow

  - name: a proxy that keeps asking for error pages pages, and one burst does not
    interval: 1m
    input_series:
      - { series: 'turnstr_http_requests_total{instance="a", route="/v1/check/error/{status}", status="5xx"}', values: 0 50x10 60+10x10 }
      - { series: 'turnstr_http_requests_total{instance="a", route="/v1/login", status="5xx"}', values: 0+100x22 }
    alert_rule_test:
      - { eval_time: 6m, alertname: TurnstrProxyFailing }
      - { eval_time: 10m, alertname: TurnstrProxyFailing }
      - eval_time: 20m
        alertname: TurnstrProxyFailing
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: An app behind another proxy gives no answers
              runbook: docs/runbook.md#turnstrproxyfailing
