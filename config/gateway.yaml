# yaml-language-server: $schema=./schema.json
#
# An edge gateway before several APIs:  singleflight-proxy --config config/gateway.yaml
# SIGHUP reloads the routes. With no top-level upstream, a request that matches none of them gets 404.
host: 0.0.0.0
workers: auto
# tlsCert: tls/fullchain.pem
# tlsKey: tls/key.pem

# Every route inherits these.
auto: true
timeout: 20s
maxUpstreamRequests: 200
breakerFailures: 10

routes:
  # A public catalogue on two servers. /catalog/items/1 goes upstream as /items/1.
  - name: catalog
    prefix: /catalog
    stripPrefix: true
    upstream: [http://127.0.0.1:3001, http://127.0.0.1:3002]
    hold: 1s
    staleWhileRevalidate: 5s
    staleIfError: 5m

  # Every POST here is a read.
  - name: search
    prefix: /search
    upstream: http://127.0.0.1:3003
    methods: [GET, POST]

  # With auto, queries are coalesced and mutations are not.
  - name: graphql
    prefix: /graphql
    upstream: http://127.0.0.1:3004

  # A framework that marks everything private, behind a balancer with a sticky cookie.
  - name: accounts
    hostname: accounts.example.com
    upstream: http://127.0.0.1:3005
    shareDespite: [private, no-store]
    leaderOnlyCookies: [AWSALB*]
    freshness: strict

  # Each call here must get a token of its own.
  - name: tokens
    hostname: accounts.example.com
    prefix: /tokens
    upstream: http://127.0.0.1:3005
    coalesce: false
