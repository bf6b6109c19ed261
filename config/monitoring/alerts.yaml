groups:
  - name: singleflight-proxy
    rules:
      - alert: SingleflightDown
        # A pod that is found by its annotations is in a job of another name, so it is known by the metrics that it had.
        expr: |
          up{job="singleflight-proxy"} == 0
            or (up == 0 and on (job, instance) last_over_time(singleflight_reloads_total[1d]))
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: SingleflightOriginFailing
        expr: max by (route) (singleflight_origin_failing) == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The origin of route {{ $labels.route }} is failing. The status page says how."

      - alert: SingleflightOriginErrors
        expr: |
          sum by (route) (rate(singleflight_upstream_requests_total{result!~"[234]xx|upgrade|aborted"}[5m]))
            / sum by (route) (rate(singleflight_upstream_requests_total[5m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 10% of upstream requests fail on route {{ $labels.route }}."

      - alert: SingleflightThrottled
        expr: |
          sum by (route) (rate(singleflight_throttled_total[5m]))
            / sum by (route) (rate(singleflight_upstream_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of upstream requests meet the origin's rate limit on route {{ $labels.route }}. Set or lower maxUpstreamRate."

      - alert: SingleflightMemberDown
        expr: max by (route) (singleflight_members_down) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A member of route {{ $labels.route }} is down. The status page names it."

      - alert: SingleflightCertificateExpiring
        expr: min by (setting, route) (singleflight_certificate_expiry_timestamp_seconds) - time() < 14 * 86400
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "A certificate in {{ $labels.setting }} expires within 14 days, and has not been renewed."

      - alert: SingleflightSpoolFailing
        expr: sum by (route, reason) (rate(singleflight_spool_failures_total[5m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The spool of route {{ $labels.route }} cannot take downloads ({{ $labels.reason }}). Check spoolLimit and the disk."

      - alert: SingleflightBreakerOpen
        expr: max by (route) (singleflight_breaker_open) == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The breaker of route {{ $labels.route }} is open."

      - alert: SingleflightShedding
        expr: sum by (route) (rate(singleflight_rejections_total{error=~"http_request_denied|connection_limit_reached"}[5m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Route {{ $labels.route }} answers 503 at maxWaiters, maxQueued or maxUpstreamRate."

      - alert: SingleflightCoordinatorDown
        expr: singleflight_coordinator_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has lost its {{ $labels.backend }} coordinator, and misses others' writes."

      - alert: SingleflightMostlyRefetching
        expr: |
          sum by (route) (rate(singleflight_requests_total{outcome="refetch"}[15m]))
            / sum by (route) (rate(singleflight_requests_total[15m])) > 0.5
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "Most requests on route {{ $labels.route }} cannot share a response. See /advice."

      - alert: SingleflightEndpointDiffers
        expr: max by (route, path, difference, member, setting) (singleflight_differing_endpoints) == 1
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.path }} is not shared, because its responses differ in the {{ or $labels.member $labels.difference }}."
          description: "If clients may get each other's, set {{ $labels.setting }} on a route for it. If not, set coalesce: false there."
