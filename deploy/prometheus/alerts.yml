# A gauge that does not apply to an instance is NaN, for which every comparison is false.
groups:
  - name: darecache
    rules:
      - alert: DarecacheMissTargetMissed
        # The target is a long-run average, so the window is long and a quiet hour is excused.
        expr: |
          sum without (cause) (rate(darecache_misses_total[6h]))
            / rate(darecache_cacheable_requests_total[6h])
            > darecache_miss_target_ratio + 0.02
          and increase(darecache_cacheable_requests_total[6h]) > 1000
          and darecache_warming_up == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} misses {{ $value | humanizePercentage }} of requests, above its target"

      - alert: DarecacheTargetUnreachable
        expr: darecache_target_unreachable == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach its target with this traffic and capacity"

      - alert: DarecacheWearingTooFast
        # Over its budget if it has one; if not, fast enough to wear out a new device in a year.
        expr: |
          sum without (source) (rate(darecache_damage_total[6h]))
            > 1.25 * darecache_damage_budget_per_second
          or (
            deriv(darecache_wear_mean_cycles[6h]) * 365 * 86400 > darecache_endurance_cycles
            unless darecache_damage_budget_per_second > 0
          )
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is wearing its flash too fast"

      - alert: DarecacheDiskWritesHigh
        # 80 GB a day wears out a drive rated for 150 TB in five years. A budget is its own limit.
        expr: |
          rate(darecache_disk_written_bytes_total[6h]) * 86400 > 80e9
          unless darecache_write_budget_bytes_per_second > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} writes {{ $value | humanize }}B a day to its disk, with no write budget"

      - alert: DarecacheWriteBudgetOverdrawn
        expr: darecache_write_budget_remaining_bytes < 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has written more than its budget has accrued, and stores nothing on flash"

      - alert: DarecacheDeviceNearEnd
        expr: |
          (
            darecache_projected_life_seconds < 30 * 86400
            or darecache_wear_mean_cycles / darecache_endurance_cycles > 0.9
            or darecache_retired_blocks / darecache_blocks > 0.1
          )
          unless darecache_device_dead == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The flash of {{ $labels.instance }} is near the end of its life"

      - alert: DarecacheDeviceDead
        expr: darecache_device_dead == 1
        labels: {severity: critical}
        annotations:
          summary: "The flash of {{ $labels.instance }} is worn out; every request goes to the origin"

      - alert: DarecacheOriginFailing
        expr: |
          sum without (kind) (rate(darecache_origin_errors_total[5m]))
            / rate(darecache_origin_requests_total[5m]) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the upstream requests of {{ $labels.instance }} fail"

      - alert: DarecacheReloadFailed
        expr: darecache_last_reload_failed == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration; its log says why"

      - alert: DarecacheDown
        # A stopped container leaves DNS, and with it the list of targets.
        expr: |
          up{job=~"darecache.*"} == 0
          or (last_over_time(up{job=~"darecache.*"}[1h]) unless up)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes"
