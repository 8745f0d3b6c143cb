# Run with: promtool test rules deploy/prometheus/alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: only a warm, busy cache well above its target has missed it
    interval: 1m
    input_series:
      - series: 'darecache_cacheable_requests_total{instance="over"}'
        values: 0+1000x180
      - series: 'darecache_misses_total{instance="over",cause="expired"}'
        values: 0+150x180
      - series: 'darecache_misses_total{instance="over",cause="evicted"}'
        values: 0+150x180
      - series: 'darecache_miss_target_ratio{instance="over"}'
        values: 0.2x180
      - series: 'darecache_warming_up{instance="over"}'
        values: 0x180
      - series: 'darecache_cacheable_requests_total{instance="near"}'
        values: 0+1000x180
      - series: 'darecache_misses_total{instance="near",cause="expired"}'
        values: 0+210x180
      - series: 'darecache_miss_target_ratio{instance="near"}'
        values: 0.2x180
      - series: 'darecache_warming_up{instance="near"}'
        values: 0x180
      - series: 'darecache_cacheable_requests_total{instance="quiet"}'
        values: 0+2x180
      - series: 'darecache_misses_total{instance="quiet",cause="expired"}'
        values: 0+2x180
      - series: 'darecache_miss_target_ratio{instance="quiet"}'
        values: 0.2x180
      - series: 'darecache_warming_up{instance="quiet"}'
        values: 0x180
      - series: 'darecache_cacheable_requests_total{instance="warming"}'
        values: 0+1000x180
      - series: 'darecache_misses_total{instance="warming",cause="expired"}'
        values: 0+900x180
      - series: 'darecache_miss_target_ratio{instance="warming"}'
        values: 0.2x180
      - series: 'darecache_warming_up{instance="warming"}'
        values: 1x180
      - series: 'darecache_cacheable_requests_total{instance="aimless"}'
        values: 0+1000x180
      - series: 'darecache_misses_total{instance="aimless",cause="expired"}'
        values: 0+900x180
      - series: 'darecache_miss_target_ratio{instance="aimless"}'
        values: NaN+0x180
      - series: 'darecache_warming_up{instance="aimless"}'
        values: 0x180
    alert_rule_test:
      - eval_time: 30m
        alertname: DarecacheMissTargetMissed
        exp_alerts: []
      - eval_time: 2h
        alertname: DarecacheMissTargetMissed
        exp_alerts:
          - exp_labels: {severity: warning, instance: over}
            exp_annotations: {summary: "over misses 30% of requests, above its target"}

  - name: an unreachable target is reported once it lasts
    interval: 1m
    input_series:
      - series: 'darecache_target_unreachable{instance="stuck"}'
        values: 1x60
      - series: 'darecache_target_unreachable{instance="passing"}'
        values: 0x30 1x30
    alert_rule_test:
      - eval_time: 45m
        alertname: DarecacheTargetUnreachable
        exp_alerts:
          - exp_labels: {severity: warning, instance: stuck}
            exp_annotations: {summary: "stuck cannot reach its target with this traffic and capacity"}

  - name: wear is judged by the budget, or without one by a year's life
    interval: 1m
    input_series:
      - series: 'darecache_damage_total{instance="spender",source="host"}'
        values: 0+6000x480
      - series: 'darecache_damage_total{instance="spender",source="cleaning"}'
        values: 0+3000x480
      - series: 'darecache_damage_budget_per_second{instance="spender"}'
        values: 100x480
      - series: 'darecache_damage_total{instance="thrifty",source="host"}'
        values: 0+6000x480
      - series: 'darecache_damage_budget_per_second{instance="thrifty"}'
        values: 100x480
      - series: 'darecache_wear_mean_cycles{instance="thrifty"}'
        values: 0+0.01x480
      - series: 'darecache_endurance_cycles{instance="thrifty"}'
        values: 3000x480
      - series: 'darecache_damage_budget_per_second{instance="burning"}'
        values: NaN+0x480
      - series: 'darecache_wear_mean_cycles{instance="burning"}'
        values: 0+0.01x480
      - series: 'darecache_endurance_cycles{instance="burning"}'
        values: 3000x480
      - series: 'darecache_damage_budget_per_second{instance="lasting"}'
        values: NaN+0x480
      - series: 'darecache_wear_mean_cycles{instance="lasting"}'
        values: 0+0.001x480
      - series: 'darecache_endurance_cycles{instance="lasting"}'
        values: 3000x480
    alert_rule_test:
      - eval_time: 8h
        alertname: DarecacheWearingTooFast
        exp_alerts:
          - exp_labels: {severity: warning, instance: spender}
            exp_annotations: {summary: "spender is wearing its flash too fast"}
          - exp_labels: {severity: warning, instance: burning}
            exp_annotations: {summary: "burning is wearing its flash too fast"}

  - name: a device is near its end, and then dead, but never both
    interval: 1m
    input_series:
      - series: 'darecache_projected_life_seconds{instance="brief"}'
        values: 864000x90
      - series: 'darecache_wear_mean_cycles{instance="worn"}'
        values: 2800x90
      - series: 'darecache_endurance_cycles{instance="worn"}'
        values: 3000x90
      - series: 'darecache_retired_blocks{instance="holed"}'
        values: 20x90
      - series: 'darecache_blocks{instance="holed"}'
        values: 100x90
      - series: 'darecache_projected_life_seconds{instance="fresh"}'
        values: Inf+0x90
      - series: 'darecache_wear_mean_cycles{instance="fresh"}'
        values: 0x90
      - series: 'darecache_endurance_cycles{instance="fresh"}'
        values: 3000x90
      - series: 'darecache_device_dead{instance="fresh"}'
        values: 0x90
      - series: 'darecache_projected_life_seconds{instance="dead"}'
        values: 0x90
      - series: 'darecache_device_dead{instance="dead"}'
        values: 1x90
    alert_rule_test:
      - eval_time: 80m
        alertname: DarecacheDeviceNearEnd
        exp_alerts:
          - exp_labels: {severity: warning, instance: brief}
            exp_annotations: {summary: "The flash of brief is near the end of its life"}
          - exp_labels: {severity: warning, instance: worn}
            exp_annotations: {summary: "The flash of worn is near the end of its life"}
          - exp_labels: {severity: warning, instance: holed}
            exp_annotations: {summary: "The flash of holed is near the end of its life"}
      - eval_time: 1m
        alertname: DarecacheDeviceDead
        exp_alerts:
          - exp_labels: {severity: critical, instance: dead}
            exp_annotations: {summary: "The flash of dead is worn out; every request goes to the origin"}

  - name: an origin is failing when its errors last
    interval: 1m
    input_series:
      - series: 'darecache_origin_requests_total{instance="failing"}'
        values: 0+100x30
      - series: 'darecache_origin_errors_total{instance="failing",kind="connect"}'
        values: 0+4x30
      - series: 'darecache_origin_errors_total{instance="failing",kind="timeout"}'
        values: 0+4x30
      - series: 'darecache_origin_requests_total{instance="blip"}'
        values: 0+100x30
      - series: 'darecache_origin_errors_total{instance="blip",kind="connect"}'
        values: 0x10 100x20
      - series: 'darecache_origin_requests_total{instance="idle"}'
        values: 0x30
      - series: 'darecache_origin_errors_total{instance="idle",kind="connect"}'
        values: 0x30
    alert_rule_test:
      - eval_time: 14m
        alertname: DarecacheOriginFailing
        exp_alerts:
          - exp_labels: {severity: critical, instance: failing}
            exp_annotations: {summary: "8% of the upstream requests of failing fail"}

  - name: a cache is down when it fails scrapes or leaves the targets
    interval: 1m
    input_series:
      - series: 'up{job="darecache",instance="silent"}'
        values: 1x4 0x10
      - series: 'up{job="darecache",instance="gone"}'
        values: 1x4 stale
      - series: 'up{job="darecache",instance="well"}'
        values: 1x15
      - series: 'up{job="other",instance="foreign"}'
        values: 0x15
    alert_rule_test:
      - eval_time: 10m
        alertname: DarecacheDown
        exp_alerts:
          - exp_labels: {severity: critical, instance: silent, job: darecache}
            exp_annotations: {summary: "silent does not answer scrapes"}
          - exp_labels: {severity: critical, instance: gone, job: darecache}
            exp_annotations: {summary: "gone does not answer scrapes"}

  - name: the real disk is watched without a budget, and the budget where there is one
    interval: 1m
    input_series:
      - series: 'darecache_disk_written_bytes_total{instance="busy"}'
        values: 0+120000000x480
      - series: 'darecache_write_budget_bytes_per_second{instance="busy"}'
        values: NaN+0x480
      - series: 'darecache_write_budget_remaining_bytes{instance="busy"}'
        values: NaN+0x480
      - series: 'darecache_disk_written_bytes_total{instance="calm"}'
        values: 0+30000000x480
      - series: 'darecache_disk_written_bytes_total{instance="budgeted"}'
        values: 0+120000000x480
      - series: 'darecache_write_budget_bytes_per_second{instance="budgeted"}'
        values: 2000000x480
      - series: 'darecache_write_budget_remaining_bytes{instance="budgeted"}'
        values: 500000x480
      - series: 'darecache_write_budget_remaining_bytes{instance="overdrawn"}'
        values: -900000+10x480
    alert_rule_test:
      - eval_time: 8h
        alertname: DarecacheDiskWritesHigh
        exp_alerts:
          - exp_labels: {severity: warning, instance: busy}
            exp_annotations: {summary: "busy writes 172.8GB a day to its disk, with no write budget"}
      - eval_time: 8h
        alertname: DarecacheWriteBudgetOverdrawn
        exp_alerts:
          - exp_labels: {severity: warning, instance: overdrawn}
            exp_annotations: {summary: "overdrawn has written more than its budget has accrued, and stores nothing on flash"}

  - name: a refused reload alerts until a good one follows
    interval: 1m
    input_series:
      - series: 'darecache_last_reload_failed{instance="left"}'
        values: 1x20
      - series: 'darecache_last_reload_failed{instance="mended"}'
        values: 1x12 0x7
    alert_rule_test:
      - eval_time: 15m
        alertname: DarecacheReloadFailed
        exp_alerts:
          - exp_labels: {severity: warning, instance: left}
            exp_annotations: {summary: "left refused its new configuration; its log says why"}
