# Prometheus rules for one cluster whose replicas are scraped under the job "smr".
# A liar can report anything, so a rule that accuses a peer wants at least a third
# of the voters to agree, which is more than may lie.
#
# Followers and retired replicas may be in the same job: they count towards nothing. Take a
# host out of the job when it stops for good, and so a voter that was removed while it was down.
#
# `increase` misses what a replica counted before it was first scraped, as it does
# when it repairs its files at start. So each rule on a total has two more cases: the
# replica has just started, or its series is new. deploy/test-alerts.sh tests the rules.
groups:
  - name: smr
    rules:
      # The median, which liars cannot move.
      - record: smr:voters
        expr: quantile(0.5, smr_voters{job="smr"}) or count(up{job="smr"})

      # It outlasts the host's last scrape.
      - record: smr:not_voting
        expr: max by (instance, role) (last_over_time(smr_role{job="smr", role!="voter"}[7d])) == 1

      - alert: SmrCannotCommit
        expr: >-
          (sum(smr_health{job="smr", state="ok"} unless on (instance) smr:not_voting) or vector(0))
          <= 2 * scalar(smr:voters) / 3
        for: 30s
        labels: { severity: page }
        annotations:
          summary: Too few replicas are healthy to commit. `smr status` names the others.

      - alert: SmrReplicaDown
        expr: up{job="smr"} == 0 unless on (instance) smr:not_voting
        for: 2m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.instance }} is down, and uses up one tolerated fault."

      - alert: SmrFollowerDown
        expr: up{job="smr"} == 0 and on (instance) smr:not_voting{role="follower"}
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "The follower {{ $labels.instance }} is down. No quorum needs it."

      - alert: SmrForked
        expr: smr_health{job="smr", state="forked"} == 1
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.instance }} has seen two charters of one era take effect. Its /health says what to do."

      - alert: SmrLongHandOver
        expr: smr_health{job="smr", state="handing_over"} == 1
        for: 1m
        labels: { severity: page }
        annotations:
          summary: "The era of {{ $labels.instance }} has closed, and the next has not opened. Start the voters of both."

      - alert: SmrReplicaStopped
        expr: smr_health{job="smr", state=~"disk_failed|halted"} == 1
        for: 30s
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.instance }} is {{ $labels.state }} and does not vote. Its /health says why."

      - alert: SmrWaiting
        expr: smr_health{job="smr", state="waiting"} == 1
        for: 30s
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.instance }} can go on only by giving up history. `smr recover` says what would be lost."

      - alert: SmrLossUnacknowledged
        expr: smr_unacknowledged_losses{job="smr"} > 0
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.instance }} gave up history. `smr recover` lists it, and `--acknowledge` clears this alert."

      - alert: SmrReplicaUnwell
        expr: smr_health{job="smr", state="ok"} == 0 unless on (instance) smr:not_voting{role="retired"}
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.instance }} has not been healthy for ten minutes."

      - alert: SmrReplicaLying
        expr: >-
          sum by (peer) (smr_peer_state{job="smr", state="lying"} unless on (instance) smr:not_voting)
          >= scalar(smr:voters) / 3
        labels: { severity: page }
        annotations:
          summary: "Replica {{ $labels.peer }} breaks the protocol. Treat that machine as compromised."

      - alert: SmrDuplicateKey
        expr: >-
          sum by (peer) (smr_peer_duplicated{job="smr"} unless on (instance) smr:not_voting)
          >= scalar(smr:voters) / 3
        labels: { severity: page }
        annotations:
          summary: "Two processes use the key of replica {{ $labels.peer }}. Its peers' logs name the hosts; stop one."

      - alert: SmrClockOff
        expr: >-
          count by (peer) (abs(smr_peer_clock_offset_seconds{job="smr"}) > 2 unless on (instance) smr:not_voting)
          >= scalar(smr:voters) / 3
        for: 1m
        labels: { severity: page }
        annotations:
          summary: "The clock of replica {{ $labels.peer }} is off, and uses up one tolerated fault. `smr status` says by how much."

      - alert: SmrStateGivenUp
        expr: >-
          increase(smr_states_given_up_total{job="smr"}[15m]) > 0
          or (smr_states_given_up_total{job="smr"} > 0 and smr_uptime_seconds{job="smr"} < 900)
          or (smr_states_given_up_total{job="smr"} > 0 unless last_over_time(smr_states_given_up_total{job="smr"}[1d] offset 15m))
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.instance }} moved state aside. Its log names the files."

      - alert: SmrRecovered
        expr: >-
          increase(smr_recoveries_total{job="smr"}[15m]) > 0
          or (smr_recoveries_total{job="smr"} > 0 and smr_uptime_seconds{job="smr"} < 900)
          or (smr_recoveries_total{job="smr"} > 0 unless last_over_time(smr_recoveries_total{job="smr"}[1d] offset 15m))
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.instance }} entered a new epoch. Look for bad hardware or a non-deterministic state machine."

      - alert: SmrRepaired
        expr: >-
          increase(smr_repairs_total{job="smr"}[15m]) > 0
          or (smr_repairs_total{job="smr"} > 0 and smr_uptime_seconds{job="smr"} < 900)
          or (smr_repairs_total{job="smr"} > 0 unless last_over_time(smr_repairs_total{job="smr"}[1d] offset 15m))
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.instance }} mended its state. Its log says what was damaged."

      - alert: SmrRepeatedRepairs
        expr: >-
          increase(smr_repairs_total{job="smr"}[1h]) > 2
          or (smr_repairs_total{job="smr"} > 2 and smr_uptime_seconds{job="smr"} < 3600)
          or (smr_repairs_total{job="smr"} > 2 unless last_over_time(smr_repairs_total{job="smr"}[1d] offset 1h))
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.instance }} keeps mending its state. Check its memory and its disk."

      - alert: SmrLogLinesDropped
        expr: >-
          increase(smr_log_lines_dropped_total{job="smr"}[15m]) > 0
          or (smr_log_lines_dropped_total{job="smr"} > 0 and smr_uptime_seconds{job="smr"} < 900)
          or (smr_log_lines_dropped_total{job="smr"} > 0 unless last_over_time(smr_log_lines_dropped_total{job="smr"}[1d] offset 15m))
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.instance }} drops log lines. Check whatever reads its standard error."

      - alert: SmrSlowCommits
        expr: histogram_quantile(0.99, rate(smr_commit_latency_seconds_bucket{job="smr"}[5m])) > 0.5
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "Commits through {{ $labels.instance }} are slow. Compare its sync times with its peers'."

      - alert: SmrSlowDisk
        expr: histogram_quantile(0.99, rate(smr_sync_seconds_bucket{job="smr"}[5m])) > 0.1
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "Syncs at {{ $labels.instance }} are slow, and every round waits for them."
