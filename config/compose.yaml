# A slow origin, the proxy and Prometheus:  docker compose -f config/compose.yaml up --build
# The proxy is then on http://localhost:8080, and Prometheus on http://localhost:9090.
services:
  origin:
    image: node:24-slim
    init: true
    command:
      - node
      - -e
      - "require('http').createServer((req, res) => setTimeout(() => res.end(new Date().toISOString()), 1000)).listen(3000)"

  proxy:
    build: ..
    environment:
      SFP_UPSTREAM: http://origin:3000
      SFP_AUTO: "true"
      # Set this in your shell to use the status page on http://localhost:9464.
      SFP_ADMIN_TOKEN: ${SFP_ADMIN_TOKEN:-}
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:9464:9464"]
    # Above shutdownTimeout, which is 25s.
    stop_grace_period: 30s
    depends_on: [origin]

  prometheus:
    image: prom/prometheus
    command: [--config.file=/etc/singleflight/prometheus.yaml, --storage.tsdb.path=/prometheus]
    volumes: ["./monitoring:/etc/singleflight:ro"]
    ports: ["127.0.0.1:9090:9090"]
    depends_on: [proxy]
