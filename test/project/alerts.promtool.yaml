rule_files: [../../config/monitoring/alerts.yaml]
tests:
  - interval: 1m
    # Each alert has a series that must fire it, and one that must not.
    input_series:
      - { series: 'up{job="singleflight-proxy",instance="a"}', values: 0x60 }
      - { series: 'up{job="singleflight-proxy",instance="b"}', values: 1x60 }
      - { series: 'singleflight_upstream_requests_total{route="bad",result="2xx"}', values: 0+60x60 }
      - { series: 'singleflight_upstream_requests_total{route="bad",result="connection_refused"}', values: 0+30x60 }
      - { series: 'singleflight_upstream_requests_total{route="good",result="4xx"}', values: 0+60x60 }
      - { series: 'singleflight_upstream_requests_total{route="good",result="aborted"}', values: 0+60x60 }
      - { series: 'singleflight_upstream_requests_total{route="good",result="5xx"}', values: 0+1x60 }
      - { series: 'singleflight_throttled_total{route="bad"}', values: 0+30x60 }
      - { series: 'singleflight_throttled_total{route="good"}', values: 0+1x60 }
      - { series: 'singleflight_breaker_open{route="bad"}', values: 1x60 }
      - { series: 'singleflight_breaker_open{route="good"}', values: 0x60 }
      - { series: 'singleflight_rejections_total{route="bad",error="connection_limit_reached"}', values: 0+5x60 }
      - { series: 'singleflight_rejections_total{route="good",error="http_request_error"}', values: 0+5x60 }
      - { series: 'singleflight_coordinator_up{instance="a",backend="redis"}', values: 0x60 }
      - { series: 'singleflight_coordinator_up{instance="b",backend="redis"}', values: 1x60 }
      - { series: 'singleflight_requests_total{route="bad",outcome="refetch"}', values: 0+90x60 }
      - { series: 'singleflight_requests_total{route="bad",outcome="leader"}', values: 0+10x60 }
      - { series: 'singleflight_requests_total{route="good",outcome="refetch"}', values: 0+10x60 }
      - { series: 'singleflight_requests_total{route="good",outcome="duplicate"}', values: 0+90x60 }
      - { series: 'singleflight_origin_failing{route="bad"}', values: 1x60 }
      - { series: 'singleflight_origin_failing{route="good"}', values: 0 1 0x58 }
      - { series: 'singleflight_members_down{route="bad"}', values: 1x60 }
      - { series: 'singleflight_members_down{route="good"}', values: 0x60 }
      - { series: 'singleflight_spool_failures_total{route="bad",reason="full"}', values: 0+1x60 }
      - { series: 'singleflight_spool_failures_total{route="good",reason="full"}', values: 1x60 }
      - series: 'singleflight_differing_endpoints{route="bad",path="/tickets/:id",difference="body",member="key",setting="verifyIgnore: [key]"}'
        values: 1x60
      - { series: 'singleflight_certificate_expiry_timestamp_seconds{setting="tlsCert"}', values: 1000000x60 }
      - {
          series: 'singleflight_certificate_expiry_timestamp_seconds{setting="upstreamCert",route="good"}',
          values: 2000000x60,
        }
    alert_rule_test:
      - eval_time: 20m
        alertname: SingleflightCertificateExpiring
        exp_alerts:
          - exp_labels: { severity: warning, setting: tlsCert }
            exp_annotations: { summary: "A certificate in tlsCert expires within 14 days, and has not been renewed." }
      - eval_time: 1m
        alertname: SingleflightEndpointDiffers
        exp_alerts:
          - exp_labels:
              {
                severity: info,
                route: bad,
                path: "/tickets/:id",
                difference: body,
                member: key,
                setting: "verifyIgnore: [key]",
              }
            exp_annotations:
              summary: "/tickets/:id is not shared, because its responses differ in the key."
              description: "If clients may get each other's, set verifyIgnore: [key] on a route for it. If not, set coalesce: false there."
      - { eval_time: 1m, alertname: SingleflightDown, exp_alerts: [] }
      - eval_time: 5m
        alertname: SingleflightDown
        exp_alerts:
          - exp_labels: { severity: critical, job: singleflight-proxy, instance: a }
            exp_annotations: { summary: a does not answer scrapes. }
      - eval_time: 15m
        alertname: SingleflightOriginErrors
        exp_alerts:
          - exp_labels: { severity: warning, route: bad }
            exp_annotations: { summary: Over 10% of upstream requests fail on route bad. }
      - eval_time: 5m
        alertname: SingleflightBreakerOpen
        exp_alerts:
          - exp_labels: { severity: critical, route: bad }
            exp_annotations: { summary: The breaker of route bad is open. }
      - eval_time: 15m
        alertname: SingleflightShedding
        exp_alerts:
          - exp_labels: { severity: warning, route: bad }
            exp_annotations: { summary: "Route bad answers 503 at maxWaiters, maxQueued or maxUpstreamRate." }
      - eval_time: 5m
        alertname: SingleflightCoordinatorDown
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, backend: redis }
            exp_annotations: { summary: "a has lost its redis coordinator, and misses others' writes." }
      - eval_time: 45m
        alertname: SingleflightMostlyRefetching
        exp_alerts:
          - exp_labels: { severity: info, route: bad }
            exp_annotations: { summary: Most requests on route bad cannot share a response. See /advice. }
      - eval_time: 2m
        alertname: SingleflightOriginFailing
        exp_alerts:
          - exp_labels: { severity: critical, route: bad }
            exp_annotations: { summary: "The origin of route bad is failing. The status page says how." }
      - eval_time: 10m
        alertname: SingleflightMemberDown
        exp_alerts:
          - exp_labels: { severity: warning, route: bad }
            exp_annotations: { summary: A member of route bad is down. The status page names it. }
      - eval_time: 15m
        alertname: SingleflightThrottled
        exp_alerts:
          - exp_labels: { severity: warning, route: bad }
            exp_annotations:
              summary: Over 5% of upstream requests meet the origin's rate limit on route bad. Set or lower maxUpstreamRate.
      - eval_time: 15m
        alertname: SingleflightSpoolFailing
        exp_alerts:
          - exp_labels: { severity: warning, route: bad, reason: full }
            exp_annotations:
              { summary: The spool of route bad cannot take downloads (full). Check spoolLimit and the disk. }
  - interval: 1m
    # Pods that are found by their annotations share a job with all others.
    input_series:
      - { series: 'up{job="kubernetes-pods",instance="ours"}', values: 1x5 0x60 }
      - { series: 'singleflight_reloads_total{job="kubernetes-pods",instance="ours",result="ok"}', values: 0x5 stale }
      - { series: 'up{job="kubernetes-pods",instance="theirs"}', values: 1x5 0x60 }
    alert_rule_test:
      - eval_time: 60m
        alertname: SingleflightDown
        exp_alerts:
          - exp_labels: { severity: critical, job: kubernetes-pods, instance: ours }
            exp_annotations: { summary: "ours does not answer scrapes." }
