# Run with `promtool test rules`. Each value of a series is one minute.
rule_files: [alerts.yaml]
tests:
  - name: a branch counts once, while east-0 is cut off from minute 2 and gone from minute 4
    interval: 1m
    input_series:
      - series: xashard_applied_event{namespace="db", shard="east", instance="east-0"}
        values: 9 9 9 9 stale
      - series: xashard_applied_event{namespace="db", shard="east", instance="east-1"}
        values: 9 9 9 11 11
      - series: xashard_prepared_branches{namespace="db", shard="east", instance="east-0", owner="external"}
        values: 3 3 3 3 stale
      - series: xashard_prepared_branches{namespace="db", shard="east", instance="east-1", owner="external"}
        values: 3 3 3 2 2
    promql_expr_test:
      - expr: sum(owner:xashard_prepared_branches:latest)
        eval_time: 2m
        exp_samples: [{labels: "{}", value: 3}]
      - expr: sum(owner:xashard_prepared_branches:latest)
        eval_time: 3m
        exp_samples: [{labels: "{}", value: 2}]
      - expr: sum(owner:xashard_prepared_branches:latest)
        eval_time: 4m
        exp_samples: [{labels: "{}", value: 2}]

  - name: a branch is in doubt until it ends, though a cut-off replica still has it
    interval: 1m
    input_series:
      - series: xashard_applied_event{namespace="db", shard="east", instance="east-0"}
        values: 9x4
      - series: xashard_applied_event{namespace="db", shard="east", instance="east-1"}
        values: 9 9 9 10 10
      - series: xashard_oldest_prepared_branch_age_seconds{namespace="db", shard="east", instance="east-0", owner="external"}
        values: 0+60x4
      - series: xashard_oldest_prepared_branch_age_seconds{namespace="db", shard="east", instance="east-1", owner="external"}
        values: 0 60 120 0 0
    alert_rule_test:
      - {eval_time: 1m, alertname: XashardBranchInDoubt}
      - eval_time: 2m
        alertname: XashardBranchInDoubt
        exp_alerts:
          - exp_labels: {severity: warning, namespace: db, shard: east, owner: external}
            exp_annotations:
              summary: A branch (owner external) on db/east has been prepared for 2m 0s, holding its locks.
      - {eval_time: 3m, alertname: XashardBranchInDoubt}

  - name: branches that pile up alert, and a burst does not
    interval: 1m
    input_series:
      - series: xashard_applied_event{namespace="db", shard="east", instance="east-0"}
        values: 1+1x30
      - series: xashard_prepared_branches{namespace="db", shard="east", instance="east-0", owner="external"}
        values: 0+20x30
      - series: xashard_prepared_branches{namespace="db", shard="east", instance="east-0", owner="xashard"}
        values: 5x16 900 900 900 5x10
    alert_rule_test:
      - {eval_time: 10m, alertname: XashardPreparedBranchesGrowing}
      - eval_time: 20m
        alertname: XashardPreparedBranchesGrowing
        exp_alerts:
          - exp_labels: {severity: warning, namespace: db, shard: east, owner: external}
            exp_annotations:
              summary: db/east has gained 200 prepared branches (owner external) in 10 minutes.

  - name: a forced outcome alerts until it is forgotten
    interval: 1m
    input_series:
      - series: xashard_applied_event{namespace="db", shard="east", instance="east-0"}
        values: 1 2 3
      - series: xashard_heuristic_branches{namespace="db", shard="east", instance="east-0"}
        values: 0 1 0
    alert_rule_test:
      - {eval_time: 0m, alertname: XashardHeuristicOutcome}
      - eval_time: 1m
        alertname: XashardHeuristicOutcome
        exp_alerts:
          - exp_labels: {severity: warning, namespace: db, shard: east}
            exp_annotations:
              summary: db/east lists 1 branch(es) with a forced outcome.
      - {eval_time: 2m, alertname: XashardHeuristicOutcome}

  - name: an election is no outage, but a lost majority and the loss of every replica are
    interval: 1m
    input_series:
      - series: xashard_primary{namespace="db", shard="east", instance="east-0"}
        values: 1 0 0 0 0 0 stale
      - series: xashard_primary{namespace="db", shard="east", instance="east-1"}
        values: 0 0 1 0 0 1 stale
      - series: xashard_operator_shard_ready{namespace="db", shard="east"}
        values: 1 0x7
    alert_rule_test:
      - {eval_time: 1m, alertname: XashardNoPrimary}
      - {eval_time: 2m, alertname: XashardNoPrimary}
      - eval_time: 4m
        alertname: XashardNoPrimary
        exp_alerts:
          - exp_labels: {severity: critical, namespace: db, shard: east}
            exp_annotations:
              summary: db/east has no primary and takes no writes.
      - {eval_time: 5m, alertname: XashardNoPrimary}
      - eval_time: 7m
        alertname: XashardNoPrimary
        exp_alerts:
          - exp_labels: {severity: critical, namespace: db, shard: east}
            exp_annotations:
              summary: db/east has no primary and takes no writes.

  - name: two of three voters are at risk; four of five and one of one are not
    interval: 1m
    input_series:
      - series: xashard_primary{namespace="db", shard="three", instance="three-0"}
        values: 1x7
      - series: xashard_voters{namespace="db", shard="three", instance="three-0"}
        values: 3x7
      - series: xashard_reachable_voters{namespace="db", shard="three", instance="three-0"}
        values: 2x6 3
      - series: xashard_primary{namespace="db", shard="five", instance="five-0"}
        values: 1x7
      - series: xashard_voters{namespace="db", shard="five", instance="five-0"}
        values: 5x7
      - series: xashard_reachable_voters{namespace="db", shard="five", instance="five-0"}
        values: 4x7
      - series: xashard_primary{namespace="db", shard="one", instance="one-0"}
        values: 1x7
      - series: xashard_voters{namespace="db", shard="one", instance="one-0"}
        values: 1x7
      - series: xashard_reachable_voters{namespace="db", shard="one", instance="one-0"}
        values: 1x7
    alert_rule_test:
      - {eval_time: 4m, alertname: XashardMajorityAtRisk}
      - eval_time: 6m
        alertname: XashardMajorityAtRisk
        exp_alerts:
          - exp_labels: {severity: warning, namespace: db, shard: three}
            exp_annotations:
              summary: db/three is down to 2 voters and stops if it loses one more.
      - {eval_time: 7m, alertname: XashardMajorityAtRisk}

  - name: lag alerts when it lasts
    interval: 1m
    input_series:
      - series: xashard_replica_lag_events{namespace="db", shard="east", instance="east-0", member="east-1"}
        values: 20000x6 0
      - series: xashard_replica_lag_events{namespace="db", shard="east", instance="east-0", member="east-2"}
        values: 0 50000 50000 3x4
    alert_rule_test:
      - {eval_time: 4m, alertname: XashardReplicaLagging}
      - eval_time: 6m
        alertname: XashardReplicaLagging
        exp_alerts:
          - exp_labels: {severity: warning, namespace: db, shard: east, member: east-1}
            exp_annotations:
              summary: db/east-1 is 20000 events behind its primary.
      - {eval_time: 7m, alertname: XashardReplicaLagging}

  - name: a disk fills, and is grown at minute 8
    interval: 1m
    input_series:
      - series: xashard_disk_size_bytes{namespace="db", shard="east", instance="east-0"}
        values: 100x7 200
      - series: xashard_disk_spare_bytes{namespace="db", shard="east", instance="east-0"}
        values: 50 10x5 1 101
      - series: xashard_disk_low{namespace="db", shard="east", instance="east-0"}
        values: 0x6 1 0
    alert_rule_test:
      - {eval_time: 5m, alertname: XashardDiskFilling}
      - eval_time: 6m
        alertname: XashardDiskFilling
        exp_alerts:
          - exp_labels: {severity: warning, namespace: db, shard: east}
            exp_annotations:
              summary: A volume of db/east has 10% left for new writes.
      - {eval_time: 6m, alertname: XashardDiskFull}
      - eval_time: 7m
        alertname: XashardDiskFull
        exp_alerts:
          - exp_labels: {severity: critical, namespace: db, shard: east}
            exp_annotations:
              summary: A volume of db/east is so full that new writes are refused.
      - {eval_time: 8m, alertname: XashardDiskFilling}
      - {eval_time: 8m, alertname: XashardDiskFull}

  - name: a Shard stays unready
    interval: 1m
    input_series:
      - series: xashard_operator_shard_ready{namespace="db", shard="east"}
        values: 0x16 1
    alert_rule_test:
      - {eval_time: 14m, alertname: XashardShardNotReady}
      - eval_time: 16m
        alertname: XashardShardNotReady
        exp_alerts:
          - exp_labels: {severity: warning, namespace: db, shard: east}
            exp_annotations:
              summary: db/east has not been Ready for 15 minutes.
      - {eval_time: 17m, alertname: XashardShardNotReady}

  - name: an archive falls behind and catches up, and later its archiver is gone
    interval: 1m
    input_series:
      - series: xashard_archive_lag_seconds{namespace="db", archive="vault"}
        values: 0+60x30 2x4 stale
      - series: xashard_operator_archive_ready{namespace="db", archive="vault"}
        values: 1x5 0x24 1x4 0x20
      - series: xashard_archive_lag_seconds{namespace="db", archive="read-only"}
        values: 9000+60x60
      - series: xashard_operator_archive_ready{namespace="db", archive="read-only"}
        values: 1x60
    alert_rule_test:
      - {eval_time: 10m, alertname: XashardArchiveBehind}
      - eval_time: 12m
        alertname: XashardArchiveBehind
        exp_alerts:
          - exp_labels: {severity: warning, namespace: db, archive: vault}
            exp_annotations:
              summary: Archive db/vault lacks the last 12m 0s of changes.
      - {eval_time: 30m, alertname: XashardArchiveNotReady}
      - {eval_time: 31m, alertname: XashardArchiveBehind}
      - {eval_time: 50m, alertname: XashardArchiveNotReady}
      - eval_time: 52m
        alertname: XashardArchiveNotReady
        exp_alerts:
          - exp_labels: {severity: warning, namespace: db, archive: vault}
            exp_annotations:
              summary: Archive db/vault has not been Ready for 15 minutes.

  - name: the operator hands over, and later only stands by, and then is gone
    interval: 1m
    input_series:
      - series: xashard_operator_active{pod="a"}
        values: 1 1 0x18 stale
      - series: xashard_operator_active{pod="b"}
        values: 0 0 1x7 0x10 stale
    alert_rule_test:
      - {eval_time: 14m, alertname: XashardOperatorMissing}
      - eval_time: 16m
        alertname: XashardOperatorMissing
        exp_alerts: &missing
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: No xashard operator has been at work for five minutes, so nothing is healed or resolved.
      - {eval_time: 30m, alertname: XashardOperatorMissing, exp_alerts: *missing}
