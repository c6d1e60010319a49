# promtool test rules grafana/prometheus/*.test.yml
# A check with no `exp_alerts` expects silence.
rule_files: [recording.yml, alerts.yml]
evaluation_interval: 1m

tests:
  - name: a restart is quiet, and a replica that stays away pages
    interval: 1m
    input_series:
      - { series: 'up{job="turnstr", instance="a"}', values: 1 0 1 1 0x5 }
      - { series: 'up{job="other", instance="b"}', values: 0x9 }
    alert_rule_test:
      - { eval_time: 1m, alertname: TurnstrDown }
      - eval_time: 7m
        alertname: TurnstrDown
        exp_alerts:
          - exp_labels: { job: turnstr, instance: a, severity: critical }
            exp_annotations:
              summary: a cannot be scraped
              runbook: docs/runbook.md#turnstrdown

  - name: the store that is down is named
    interval: 1m
    input_series:
      - { series: 'turnstr_store_up{instance="a", store="redis"}', values: 1 0 1 0x5 }
      - { series: 'turnstr_store_up{instance="a", store="database"}', values: 1x8 }
    alert_rule_test:
      - { eval_time: 1m, alertname: TurnstrStoreDown }
      - eval_time: 5m
        alertname: TurnstrStoreDown
        exp_alerts:
          - exp_labels: { instance: a, store: redis, severity: critical }
            exp_annotations:
              summary: a cannot use its redis
              runbook: docs/runbook.md#turnstrstoredown

  - name: shedding warns when it lasts, and not for one burst
    interval: 1m
    input_series:
      - { series: 'turnstr_actor_shed_total{instance="a", actor="verifier"}', values: 0 900x9 1000+100x10 }
    alert_rule_test:
      - { eval_time: 6m, alertname: TurnstrShedding }
      - eval_time: 18m
        alertname: TurnstrShedding
        exp_alerts:
          - exp_labels: { instance: a, actor: verifier, severity: warning }
            exp_annotations:
              summary: The verifier actor of a is shedding work
              runbook: docs/runbook.md#turnstrshedding

  - name: spent proofs warn before they fill, and a full cache does not
    interval: 1m
    input_series:
      - { series: 'turnstr_map_entries{instance="a", map="spent_proofs"}', values: 700x4 900x4 }
      - { series: 'turnstr_map_capacity{instance="a", map="spent_proofs"}', values: 1000x9 }
      - { series: 'turnstr_map_entries{instance="a", map="tokens"}', values: 1000x9 }
      - { series: 'turnstr_map_capacity{instance="a", map="tokens"}', values: 1000x9 }
    alert_rule_test:
      - { eval_time: 4m, alertname: TurnstrSpentProofsNearlyFull }
      - eval_time: 8m
        alertname: TurnstrSpentProofsNearlyFull
        exp_alerts:
          - exp_labels: { instance: a, map: spent_proofs, severity: warning }
            exp_annotations:
              summary: a will soon have no room for new proofs
              runbook: docs/runbook.md#turnstrspentproofsnearlyfull

  - name: one dead relay is quiet, and all of them warn though the built-in one runs
    interval: 1m
    input_series:
      - { series: 'turnstr_relay_up{instance="a", relay="builtin"}', values: 1x20 }
      - { series: 'turnstr_relay_up{instance="a", relay="wss://one.example"}', values: 0x20 }
      - { series: 'turnstr_relay_up{instance="a", relay="wss://two.example"}', values: 1x10 0x9 }
      - { series: 'turnstr_relay_up{instance="b", relay="builtin"}', values: 1x20 }
    alert_rule_test:
      - { eval_time: 10m, alertname: TurnstrRelaysDown }
      - eval_time: 17m
        alertname: TurnstrRelaysDown
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: a reaches none of its configured relays
              runbook: docs/runbook.md#turnstrrelaysdown

  - name: a group that loads soon is quiet, and one that never does pages
    interval: 1m
    input_series:
      - { series: 'turnstr_group_loaded{instance="a", group="friends"}', values: 0 0 1x7 }
      - { series: 'turnstr_group_loaded{instance="a", group="muted"}', values: 0x9 }
    alert_rule_test:
      - { eval_time: 4m, alertname: TurnstrGroupNotLoaded }
      - eval_time: 6m
        alertname: TurnstrGroupNotLoaded
        exp_alerts:
          - exp_labels: { instance: a, group: muted, severity: critical }
            exp_annotations:
              summary: a has never heard the source of the group muted
              runbook: docs/runbook.md#turnstrgroupnotloaded

  - name: a group that is an hour old warns until it is heard, unless it never loaded
    interval: 1m
    input_series:
      - { series: 'turnstr_group_age_seconds{instance="a", group="friends"}', values: 0+60x70 0 60 }
      - { series: 'turnstr_group_loaded{instance="a", group="friends"}', values: 1x72 }
      - { series: 'turnstr_group_age_seconds{instance="a", group="muted"}', values: 0+60x72 }
      - { series: 'turnstr_group_loaded{instance="a", group="muted"}', values: 0x72 }
    alert_rule_test:
      - { eval_time: 60m, alertname: TurnstrGroupStale }
      - eval_time: 70m
        alertname: TurnstrGroupStale
        exp_alerts:
          - exp_labels: { instance: a, group: friends, severity: warning }
            exp_annotations:
              summary: The group friends on a is over an hour old
              runbook: docs/runbook.md#turnstrgroupstale
      - { eval_time: 72m, alertname: TurnstrGroupStale }

  - name: a sharp drop pages once for all replicas, for an hour
    interval: 1m
    input_series:
      - { series: 'turnstr_group_drops_total{instance="a", group="friends"}', values: 0x4 1x65 }
      - { series: 'turnstr_group_drops_total{instance="b", group="friends"}', values: 0x4 1x65 }
      - { series: 'turnstr_group_drops_total{instance="a", group="muted"}', values: 0x70 }
    alert_rule_test:
      - { eval_time: 4m, alertname: TurnstrGroupDropped }
      - eval_time: 6m
        alertname: TurnstrGroupDropped
        exp_alerts:
          - exp_labels: { group: friends, severity: critical }
            exp_annotations:
              summary: The group friends lost most of its members at once
              runbook: docs/runbook.md#turnstrgroupdropped
      - { eval_time: 68m, alertname: TurnstrGroupDropped }

  - name: logouts that fail while an app restarts are quiet, and one that keeps failing warns
    interval: 1m
    input_series:
      - { series: 'turnstr_oidc_logouts_total{instance="a", result="delivered"}', values: 0+5x50 }
      # From minute 30, one logout's attempts at the gateway's own pauses. The last falls to the other replica.
      - { series: 'turnstr_oidc_logouts_total{instance="a", result="retried"}', values: 0 30 40x27 46 47 47 48x17 }
      - { series: 'turnstr_oidc_logouts_total{instance="b", result="retried"}', values: 0x37 1x12 }
    alert_rule_test:
      - { eval_time: 11m, alertname: TurnstrLogoutsFailing }
      - { eval_time: 17m, alertname: TurnstrLogoutsFailing }
      - eval_time: 46m
        alertname: TurnstrLogoutsFailing
        exp_alerts: &logouts
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: An OpenID Connect app is not taking its back-channel logouts
              runbook: docs/runbook.md#turnstrlogoutsfailing

  - name: a logout that is given up warns
    interval: 1m
    input_series:
      - { series: 'turnstr_oidc_logouts_total{instance="a", result="given_up"}', values: 0 0 1x20 }
    alert_rule_test:
      - { eval_time: 20m, alertname: TurnstrLogoutsFailing, exp_alerts: *logouts }

  - name: a clock that is ahead or behind pages, and a few seconds or a moment do not
    interval: 1m
    input_series:
      - { series: 'turnstr_clock_skew_seconds{instance="a", against="database"}', values: 4x4 3600x4 0 }
      - { series: 'turnstr_clock_skew_seconds{instance="b", against="proofs"}', values: 0 -60 0x2 -3600x4 0 }
    alert_rule_test:
      - { eval_time: 4m, alertname: TurnstrClockSkew }
      - eval_time: 9m
        alertname: TurnstrClockSkew
        exp_alerts:
          - exp_labels: { instance: a, against: database, severity: critical }
            exp_annotations:
              summary: The clock of a is off, against database
              runbook: docs/runbook.md#turnstrclockskew
          - exp_labels: { instance: b, against: proofs, severity: critical }
            exp_annotations:
              summary: The clock of b is off, against proofs
              runbook: docs/runbook.md#turnstrclockskew
      - { eval_time: 11m, alertname: TurnstrClockSkew }

  - name: a failed reload warns until one succeeds
    interval: 1m
    input_series:
      - { series: 'turnstr_reload_ok{instance="a"}', values: 1 0x9 1 }
    alert_rule_test:
      - eval_time: 9m
        alertname: TurnstrReloadFailed
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: a refused its new settings
              runbook: docs/runbook.md#turnstrreloadfailed
      - { eval_time: 11m, alertname: TurnstrReloadFailed }

  - name: an actor's restart warns for a quarter of an hour
    interval: 1m
    input_series:
      - { series: 'turnstr_actor_restarts_total{instance="a", actor="relay"}', values: 0 0 1x20 }
    alert_rule_test:
      - eval_time: 3m
        alertname: TurnstrActorRestarted
        exp_alerts:
          - exp_labels: { instance: a, actor: relay, severity: warning }
            exp_annotations:
              summary: The relay actor of a failed and was restarted
              runbook: docs/runbook.md#turnstractorrestarted
      - { eval_time: 20m, alertname: TurnstrActorRestarted }

  - name: sampling is quiet, and overflow warns
    interval: 1m
    input_series:
      - { series: 'turnstr_log_dropped_total{instance="a", reason="sampled"}', values: 0+1000x9 }
      - { series: 'turnstr_log_dropped_total{instance="a", reason="overflow"}', values: 0x5 7x3 }
    alert_rule_test:
      - { eval_time: 5m, alertname: TurnstrLogLinesLost }
      - eval_time: 7m
        alertname: TurnstrLogLinesLost
        exp_alerts:
          - exp_labels: { instance: a, reason: overflow, severity: warning }
            exp_annotations:
              summary: a could not write all of its log
              runbook: docs/runbook.md#turnstrloglineslost
