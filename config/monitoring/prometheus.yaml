global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

scrape_configs:
  # The admin port, which speaks for all of a replica's workers. /metrics needs no token.
  - job_name: singleflight-proxy
    static_configs:
      - targets: ["proxy:9464"]
