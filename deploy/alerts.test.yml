# Cases for alerts.yml; run them with test-alerts.sh. Each has one sample a minute, and
# lists all the alerts that fire at a moment. In values, "1x30" is 31 ones and "_" is no sample.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: A total that is first seen at 1
    interval: 1m
    input_series:
      - { series: 'smr_states_given_up_total{job="smr",instance="a"}', values: _x4 1x90 }
      - { series: 'smr_recoveries_total{job="smr",instance="a"}', values: _x4 1x90 }
      - { series: 'smr_repairs_total{job="smr",instance="a"}', values: _x4 1x90 }
      - { series: 'smr_log_lines_dropped_total{job="smr",instance="a"}', values: _x4 1x90 }
    promql_expr_test:
      - eval_time: 6m
        expr: &firing group by (alertname, instance, peer) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="SmrStateGivenUp",instance="a"}', value: 1 }
          - { labels: '{alertname="SmrRecovered",instance="a"}', value: 1 }
          - { labels: '{alertname="SmrRepaired",instance="a"}', value: 1 }
          - { labels: '{alertname="SmrLogLinesDropped",instance="a"}', value: 1 }
      - eval_time: 25m
        expr: *firing
        exp_samples: []

  - name: A restart that brings each total back to what it was
    interval: 1m
    input_series:
      - { series: 'smr_states_given_up_total{job="smr",instance="a"}', values: 1x90 }
      - { series: 'smr_recoveries_total{job="smr",instance="a"}', values: 1x90 }
      - { series: 'smr_repairs_total{job="smr",instance="a"}', values: 1x90 }
      - { series: 'smr_log_lines_dropped_total{job="smr",instance="a"}', values: 1x90 }
      - { series: 'smr_uptime_seconds{job="smr",instance="a"}', values: 0+60x29 10+60x60 }
    promql_expr_test:
      - eval_time: 29m
        expr: *firing
        exp_samples: []
      - eval_time: 31m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="SmrStateGivenUp",instance="a"}', value: 1 }
          - { labels: '{alertname="SmrRecovered",instance="a"}', value: 1 }
          - { labels: '{alertname="SmrRepaired",instance="a"}', value: 1 }
          - { labels: '{alertname="SmrLogLinesDropped",instance="a"}', value: 1 }
      - eval_time: 50m
        expr: *firing
        exp_samples: []

  - name: Totals that rise in a running replica
    interval: 1m
    input_series:
      - { series: 'smr_states_given_up_total{job="smr",instance="a"}', values: 0x20 1x90 }
      - { series: 'smr_recoveries_total{job="smr",instance="a"}', values: 0x20 1x90 }
      - { series: 'smr_repairs_total{job="smr",instance="a"}', values: 0x20 3x90 }
      - { series: 'smr_uptime_seconds{job="smr",instance="a"}', values: 9000+60x90 }
    promql_expr_test:
      - eval_time: 19m
        expr: *firing
        exp_samples: []
      - eval_time: 22m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="SmrStateGivenUp",instance="a"}', value: 1 }
          - { labels: '{alertname="SmrRecovered",instance="a"}', value: 1 }
          - { labels: '{alertname="SmrRepaired",instance="a"}', value: 1 }
          - { labels: '{alertname="SmrRepeatedRepairs",instance="a"}', value: 1 }
      - eval_time: 40m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="SmrRepeatedRepairs",instance="a"}', value: 1 }
      - eval_time: 85m
        expr: *firing
        exp_samples: []

  - name: Repairs at start count towards repeated ones
    interval: 1m
    input_series:
      - { series: 'smr_repairs_total{job="smr",instance="a"}', values: 2x20 3x90 }
    promql_expr_test:
      - eval_time: 19m
        expr: *firing
        exp_samples: []
      - eval_time: 40m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="SmrRepeatedRepairs",instance="a"}', value: 1 }

  - name: Neither a clean restart nor a gap in the scrapes raises an old total
    interval: 1m
    input_series:
      - { series: 'smr_recoveries_total{job="smr",instance="a"}', values: 1x29 stale _x9 1x50 }
      - { series: 'smr_recoveries_total{job="smr",instance="b"}', values: 1x29 0x60 }
      - { series: 'smr_uptime_seconds{job="smr",instance="b"}', values: 0+60x29 10+60x60 }
    promql_expr_test:
      - eval_time: 31m
        expr: *firing
        exp_samples: []
      - eval_time: 50m
        expr: *firing
        exp_samples: []

  - name: One clock is two hours off, and its own view accuses nobody
    interval: 1m
    input_series:
      - { series: 'up{job="smr",instance="a"}', values: 1x90 }
      - { series: 'up{job="smr",instance="b"}', values: 1x90 }
      - { series: 'up{job="smr",instance="c"}', values: 1x90 }
      - { series: 'up{job="smr",instance="d"}', values: 1x90 }
      - { series: 'smr_health{job="smr",instance="a",state="ok"}', values: 1x90 }
      - { series: 'smr_health{job="smr",instance="b",state="ok"}', values: 1x90 }
      - { series: 'smr_health{job="smr",instance="c",state="ok"}', values: 1x90 }
      - { series: 'smr_health{job="smr",instance="d",state="ok"}', values: 1x90 }
      - { series: 'smr_peer_clock_offset_seconds{job="smr",instance="a",peer="3"}', values: 0x4 -7200x10 0x9 }
      - { series: 'smr_peer_clock_offset_seconds{job="smr",instance="b",peer="3"}', values: 0x4 -7200x10 0x9 }
      - { series: 'smr_peer_clock_offset_seconds{job="smr",instance="d",peer="0"}', values: 0x4 7200x10 0x9 }
      - { series: 'smr_peer_clock_offset_seconds{job="smr",instance="d",peer="1"}', values: 0x4 7200x10 0x9 }
    promql_expr_test:
      - eval_time: 5m
        expr: *firing
        exp_samples: []
      - eval_time: 7m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="SmrClockOff",peer="3"}', value: 1 }
      - eval_time: 18m
        expr: *firing
        exp_samples: []

  - name: It takes two of four to name a liar or a duplicate
    interval: 1m
    input_series:
      - { series: 'up{job="smr",instance="a"}', values: 1x90 }
      - { series: 'up{job="smr",instance="b"}', values: 1x90 }
      - { series: 'up{job="smr",instance="c"}', values: 1x90 }
      - { series: 'up{job="smr",instance="d"}', values: 1x90 }
      - { series: 'smr_health{job="smr",instance="a",state="ok"}', values: 1x90 }
      - { series: 'smr_health{job="smr",instance="b",state="ok"}', values: 1x90 }
      - { series: 'smr_health{job="smr",instance="c",state="ok"}', values: 1x90 }
      - { series: 'smr_health{job="smr",instance="d",state="ok"}', values: 1x90 }
      - { series: 'smr_peer_duplicated{job="smr",instance="a",peer="3"}', values: 1x9 }
      - { series: 'smr_peer_duplicated{job="smr",instance="b",peer="3"}', values: 0x4 1x4 }
      - { series: 'smr_peer_state{job="smr",instance="a",peer="2",state="lying"}', values: 1x9 }
      - { series: 'smr_peer_state{job="smr",instance="b",peer="2",state="lying"}', values: 0x4 1x4 }
    promql_expr_test:
      - eval_time: 3m
        expr: *firing
        exp_samples: []
      - eval_time: 6m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="SmrDuplicateKey",peer="3"}', value: 1 }
          - { labels: '{alertname="SmrReplicaLying",peer="2"}', value: 1 }

  - name: One replica down, and then a second one unwell
    interval: 1m
    input_series:
      - { series: 'up{job="smr",instance="a"}', values: 1x30 }
      - { series: 'up{job="smr",instance="b"}', values: 1x30 }
      - { series: 'up{job="smr",instance="c"}', values: 1x30 }
      - { series: 'up{job="smr",instance="d"}', values: 0x30 }
      - { series: 'smr_health{job="smr",instance="a",state="ok"}', values: 1x30 }
      - { series: 'smr_health{job="smr",instance="b",state="ok"}', values: 1x30 }
      - { series: 'smr_health{job="smr",instance="c",state="ok"}', values: 1x4 0x25 }
    promql_expr_test:
      - eval_time: 3m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="SmrReplicaDown",instance="d"}', value: 1 }
      - eval_time: 7m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="SmrReplicaDown",instance="d"}', value: 1 }
          - { labels: '{alertname="SmrCannotCommit"}', value: 1 }
      - eval_time: 16m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="SmrReplicaDown",instance="d"}', value: 1 }
          - { labels: '{alertname="SmrCannotCommit"}', value: 1 }
          - { labels: '{alertname="SmrReplicaUnwell",instance="c"}', value: 1 }

  - name: Replicas that need an operator
    interval: 1m
    input_series:
      - { series: 'smr_health{job="smr",instance="a",state="disk_failed"}', values: 0 1x9 }
      - { series: 'smr_health{job="smr",instance="b",state="waiting"}', values: 0 1x9 }
      - { series: 'smr_unacknowledged_losses{job="smr",instance="c"}', values: 0 1x9 }
    promql_expr_test:
      - eval_time: 0m
        expr: *firing
        exp_samples: []
      - eval_time: 3m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="SmrReplicaStopped",instance="a"}', value: 1 }
          - { labels: '{alertname="SmrWaiting",instance="b"}', value: 1 }
          - { labels: '{alertname="SmrLossUnacknowledged",instance="c"}', value: 1 }

  - name: Followers and retired replicas raise no alarm, and make up no quorum
    interval: 1m
    input_series:
      - { series: 'up{job="smr",instance="a"}', values: 1x60 }
      - { series: 'up{job="smr",instance="b"}', values: 1x60 }
      - { series: 'up{job="smr",instance="c"}', values: 1x60 }
      - { series: 'up{job="smr",instance="d"}', values: 1x60 }
      - { series: 'smr_voters{job="smr",instance="a"}', values: 4x60 }
      - { series: 'smr_voters{job="smr",instance="b"}', values: 4x60 }
      - { series: 'smr_voters{job="smr",instance="c"}', values: 4x60 }
      - { series: 'smr_voters{job="smr",instance="d"}', values: 64x60 }
      - { series: 'smr_health{job="smr",instance="a",state="ok"}', values: 1x60 }
      - { series: 'smr_health{job="smr",instance="b",state="ok"}', values: 1x60 }
      - { series: 'smr_health{job="smr",instance="c",state="ok"}', values: 1x39 0x20 }
      - { series: 'smr_health{job="smr",instance="d",state="ok"}', values: 1x39 0x20 }
      - { series: 'up{job="smr",instance="f"}', values: 1x60 }
      - { series: 'smr_role{job="smr",instance="f",role="follower"}', values: 1x60 }
      - { series: 'up{job="smr",instance="g"}', values: 1x19 0x40 }
      - { series: 'smr_role{job="smr",instance="g",role="follower"}', values: 1x19 stale }
      - { series: 'smr_health{job="smr",instance="f",state="ok"}', values: 1x60 }
      - { series: 'smr_peer_state{job="smr",instance="f",peer="2",state="lying"}', values: 1x60 }
      - { series: 'smr_peer_state{job="smr",instance="a",peer="2",state="lying"}', values: 1x60 }
      - { series: 'up{job="smr",instance="r"}', values: 1x19 0x40 }
      - { series: 'smr_role{job="smr",instance="r",role="retired"}', values: 1x19 stale }
      - { series: 'smr_health{job="smr",instance="r",state="ok"}', values: 0x19 stale }
    promql_expr_test:
      - eval_time: 18m
        expr: *firing
        exp_samples: []
      - eval_time: 35m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="SmrFollowerDown",instance="g"}', value: 1 }
      - eval_time: 43m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="SmrFollowerDown",instance="g"}', value: 1 }
          - { labels: '{alertname="SmrCannotCommit"}', value: 1 }

  - name: A fork, a long hand-over and a short one
    interval: 1m
    input_series:
      - { series: 'smr_health{job="smr",instance="a",state="forked"}', values: 0 1x9 }
      - { series: 'smr_health{job="smr",instance="b",state="handing_over"}', values: 0 1x9 }
      - { series: 'smr_health{job="smr",instance="c",state="handing_over"}', values: 0 0 0 1 0x5 }
    promql_expr_test:
      - eval_time: 3m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="SmrForked",instance="a"}', value: 1 }
          - { labels: '{alertname="SmrLongHandOver",instance="b"}', value: 1 }

  - name: Slow commits and syncs
    interval: 1m
    input_series:
      - { series: 'smr_commit_latency_seconds_bucket{job="smr",instance="a",le="0.05"}', values: 0+60x9 540x30 }
      - { series: 'smr_commit_latency_seconds_bucket{job="smr",instance="a",le="2"}', values: 0+60x40 }
      - { series: 'smr_commit_latency_seconds_bucket{job="smr",instance="a",le="+Inf"}', values: 0+60x40 }
      - { series: 'smr_sync_seconds_bucket{job="smr",instance="a",le="0.05"}', values: 0+60x9 540x30 }
      - { series: 'smr_sync_seconds_bucket{job="smr",instance="a",le="2"}', values: 0+60x40 }
      - { series: 'smr_sync_seconds_bucket{job="smr",instance="a",le="+Inf"}', values: 0+60x40 }
    promql_expr_test:
      - eval_time: 9m
        expr: *firing
        exp_samples: []
      - eval_time: 25m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="SmrSlowCommits",instance="a"}', value: 1 }
          - { labels: '{alertname="SmrSlowDisk",instance="a"}', value: 1 }
