# The proxy beside an API in one pod. Put your own images and network in. The sleep action needs Kubernetes 1.30.
#
# On deletion the proxy serves 5 s more while the Service drops the pod, and then drains for up to 25 s.
# The API gets its SIGTERM only after those 30 s, and has the rest of the grace period for itself.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: api
spec:
  replicas: 2
  selector:
    matchLabels: { app: api }
  template:
    metadata:
      labels: { app: api }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      terminationGracePeriodSeconds: 45
      containers:
        - name: api
          image: your-api
          readinessProbe:
            tcpSocket: { port: 3000 }
          lifecycle:
            preStop:
              sleep: { seconds: 30 }

        - name: singleflight-proxy
          image: singleflight-proxy
          env:
            - { name: SFP_UPSTREAM, value: "http://127.0.0.1:3000" }
            - { name: SFP_PRESERVE_HOST, value: "true" }
            # The network of your ingress controller's pods. Without it their X-Forwarded-* headers are dropped.
            - { name: SFP_TRUST_PROXY, value: 10.0.0.0/8 }
            - { name: SFP_AUTO, value: "true" }
            - { name: SFP_SHUTDOWN_DELAY, value: 5s }
            - { name: SFP_SHUTDOWN_TIMEOUT, value: 25s }
            - { name: SFP_MEMORY_LIMIT, value: 128MiB }
            - { name: SFP_MAX_CONNECTIONS, value: "2000" }
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 9464 }
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            timeoutSeconds: 3
          resources:
            requests: { cpu: 100m, memory: 192Mi }
            limits: { memory: 640Mi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
---
apiVersion: v1
kind: Service
metadata:
  name: api
spec:
  selector: { app: api }
  ports:
    - { port: 80, targetPort: http }
