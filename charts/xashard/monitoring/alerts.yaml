# A Prometheus rule file. Each alert has a section in docs/monitoring.md.
groups:
  - name: xashard
    rules:
      # Every replica reports its own view. Taking that of the one that has applied the most counts
      # each branch once, needs no primary, and ignores a replica that is cut off.
      - record: owner:xashard_prepared_branches:latest
        expr: >-
          max by (namespace, shard, owner) (xashard_prepared_branches
          and on (namespace, shard, instance) topk by (namespace, shard) (1, xashard_applied_event))
      - record: owner:xashard_oldest_prepared_branch_age_seconds:latest
        expr: >-
          max by (namespace, shard, owner) (xashard_oldest_prepared_branch_age_seconds
          and on (namespace, shard, instance) topk by (namespace, shard) (1, xashard_applied_event))
      - record: shard:xashard_heuristic_branches:latest
        expr: >-
          max by (namespace, shard) (xashard_heuristic_branches
          and on (namespace, shard, instance) topk by (namespace, shard) (1, xashard_applied_event))

      - alert: XashardBranchInDoubt
        expr: owner:xashard_oldest_prepared_branch_age_seconds:latest > 60
        labels: {severity: warning}
        annotations:
          summary: >-
            A branch (owner {{ $labels.owner }}) on {{ $labels.namespace }}/{{ $labels.shard }}
            has been prepared for {{ $value | humanizeDuration }}, holding its locks.

      - alert: XashardPreparedBranchesGrowing
        # Compares the lowest counts, since a busy shard always has some branches between the phases.
        expr: >-
          min_over_time(owner:xashard_prepared_branches:latest[5m])
          - min_over_time(owner:xashard_prepared_branches:latest[5m] offset 10m) > 100
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.namespace }}/{{ $labels.shard }} has gained {{ $value }} prepared branches
            (owner {{ $labels.owner }}) in 10 minutes.

      - alert: XashardHeuristicOutcome
        expr: shard:xashard_heuristic_branches:latest > 0
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.namespace }}/{{ $labels.shard }} lists {{ $value }} branch(es) with a forced outcome.

      - alert: XashardNoPrimary
        # The operator's series stands in when no replica can be scraped.
        expr: >-
          (max by (namespace, shard) (xashard_primary)
          or max by (namespace, shard) (xashard_operator_shard_ready)) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.shard }} has no primary and takes no writes."

      - alert: XashardMajorityAtRisk
        expr: >-
          max by (namespace, shard) (xashard_reachable_voters < xashard_voters
          and xashard_reachable_voters - 1 <= xashard_voters / 2 and xashard_primary == 1)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.namespace }}/{{ $labels.shard }} is down to {{ $value }} voters
            and stops if it loses one more.

      - alert: XashardReplicaLagging
        expr: max by (namespace, shard, member) (xashard_replica_lag_events) > 10000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.member }} is {{ $value }} events behind its primary."

      - alert: XashardDiskFilling
        expr: min by (namespace, shard) (xashard_disk_spare_bytes / xashard_disk_size_bytes) < 0.2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            A volume of {{ $labels.namespace }}/{{ $labels.shard }} has {{ $value | humanizePercentage }} left for new writes.

      - alert: XashardDiskFull
        expr: max by (namespace, shard) (xashard_disk_low) == 1
        labels: {severity: critical}
        annotations:
          summary: >-
            A volume of {{ $labels.namespace }}/{{ $labels.shard }} is so full that new writes are refused.

      - alert: XashardShardNotReady
        expr: max by (namespace, shard) (xashard_operator_shard_ready) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.shard }} has not been Ready for 15 minutes."

      - alert: XashardArchiveBehind
        # One that lags and is Ready is read-only.
        expr: >-
          max by (namespace, archive) (xashard_archive_lag_seconds) > 300
          unless on (namespace, archive) xashard_operator_archive_ready == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            Archive {{ $labels.namespace }}/{{ $labels.archive }} lacks the last
            {{ $value | humanizeDuration }} of changes.

      - alert: XashardArchiveNotReady
        # An archiver that does not run reports no lag.
        expr: >-
          max by (namespace, archive) (xashard_operator_archive_ready) == 0
          unless on (namespace, archive) xashard_archive_lag_seconds > 300
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Archive {{ $labels.namespace }}/{{ $labels.archive }} has not been Ready for 15 minutes."

      - alert: XashardOperatorMissing
        expr: absent(xashard_operator_active == 1)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: No xashard operator has been at work for five minutes, so nothing is healed or resolved.
