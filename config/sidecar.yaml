# yaml-language-server: $schema=./schema.json
#
# A sidecar before one slow API:  singleflight-proxy --config config/sidecar.yaml
# Only upstream is required. docs/settings.md lists every setting.
upstream: http://127.0.0.1:3000
port: 8080

# The API builds links from Host, so it should see the client's.
preserveHost: true

# Let real visitors share, but only what two fetches agree on. See docs/verify.md.
auto: true

# Believe X-Forwarded-* from the load balancer's network, and from nobody else.
trustProxy: [10.0.0.0/8]

# These differ for each client and never change the answer. `singleflight-proxy advice` finds such names.
ignoreHeaders: [x-device-id, x-app-version]
ignoreQuery: [_]
sortQuery: true

# Give up after 30 s. Long before that, auto sends a spare fetch beside one that hangs.
timeout: 30s
