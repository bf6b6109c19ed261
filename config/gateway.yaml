# yaml-language-server: $schema=./schema.json
#
# An edge gateway before several APIs. Put your own names in, and then:
#   RATES_TOKEN=... singleflight-proxy --config gateway.yaml
# kubernetes-gateway.yaml deploys this file. SIGHUP reloads the routes, and a request that matches none gets 404.
host: 0.0.0.0
port: 8443
workers: auto
# These two are for each worker. With two workers they need a container of 2 GiB.
memoryLimit: 128MiB
maxConnections: 2500
accessLog: true

# Both are read again when they are renewed.
tlsCert: /etc/singleflight/tls/tls.crt
tlsKey: /etc/singleflight/tls/tls.key

# Behind a TCP balancer that sends the PROXY header, name the balancer's own addresses and nobody else's.
# trustProxy: [10.0.1.0/24]
# proxyProtocol: true
# If the balancer keeps its clients' source addresses, and nothing else can reach the port, set only this:
# proxyProtocol: always

# Go on serving while the balancer takes this replica out, and then drain.
shutdownDelay: 10s
shutdownTimeout: 25s

# Every route inherits these.
auto: true
timeout: 20s
maxRequestBody: 10MiB
maxUpstreamRequests: 200
breakerFailures: 10
responseHeaders:
  strict-transport-security: max-age=31536000
  x-content-type-options: nosniff
  x-powered-by: null

routes:
  # A public catalogue on two servers. /catalog/items/1 goes upstream as /items/1.
  - name: catalog
    prefix: /catalog
    stripPrefix: true
    upstream: [http://catalog-a:3000, http://catalog-b:3000]
    healthPath: /healthz
    hold: 1s
    staleWhileRevalidate: 5s
    staleIfError: 5m

  # Every POST here is a read.
  - name: search
    prefix: /search
    upstream: http://search:3000
    methods: [GET, POST]

  # With auto, queries are coalesced and mutations are not.
  - name: graphql
    prefix: /graphql
    upstream: http://graphql:3000

  # A third party. It gets our token, and nothing that names a visitor or our network.
  # Whoever reaches this path uses that token, so it leads only to data that is public.
  - name: rates
    prefix: /rates
    upstream: https://rates.example.net/public
    hold: 10s
    requestHeaders:
      authorization: Bearer ${RATES_TOKEN}
      cookie: null
      referer: null
      forwarded: null
      x-*: null
    responseHeaders:
      set-cookie: null

  # Each customer has a host name, which the origin needs to see.
  - name: shops
    hostname: "*.shops.example.com"
    upstream: http://shops:3000
    preserveHost: true

  # A framework that marks everything private, behind a balancer with a sticky cookie.
  - name: accounts
    hostname: accounts.example.com
    upstream: http://accounts:3000
    shareDespite: [private, no-store]
    leaderOnlyCookies: [AWSALB*]
    freshness: strict

  # Each call here must get a token of its own.
  - name: tokens
    hostname: accounts.example.com
    prefix: /tokens
    upstream: http://accounts:3000
    coalesce: false
