# The proxy as an edge gateway, with gateway.yaml as its settings and a certificate from cert-manager.
# Put your own image, names and issuer in, and then:
#   kubectl create configmap gateway --from-file=gateway.yaml
#   kubectl create secret generic gateway --from-literal=RATES_TOKEN=...
#   kubectl apply -f kubernetes-gateway.yaml
# A renewed certificate needs no restart. After a change to gateway.yaml, run: kubectl rollout restart deployment/gateway
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: gateway
spec:
  secretName: gateway-tls
  # For a wildcard, an ACME issuer needs the DNS challenge.
  dnsNames: [api.example.com, accounts.example.com, "*.shops.example.com"]
  issuerRef: { kind: ClusterIssuer, name: your-issuer }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: gateway
spec:
  replicas: 2
  selector:
    matchLabels: { app: gateway }
  template:
    metadata:
      labels: { app: gateway }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      # Above shutdownDelay and shutdownTimeout together.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      securityContext:
        fsGroup: 1000
        seccompProfile: { type: RuntimeDefault }
      volumes:
        - { name: settings, configMap: { name: gateway } }
        # 288 is mode 0440.
        - { name: tls, secret: { secretName: gateway-tls, defaultMode: 288 } }
      containers:
        - name: singleflight-proxy
          image: singleflight-proxy
          args: [--config, /etc/singleflight/settings/gateway.yaml]
          envFrom:
            - secretRef: { name: gateway }
          # Whole folders: the kubelet never renews a file that is mounted by subPath.
          volumeMounts:
            - { name: settings, mountPath: /etc/singleflight/settings, readOnly: true }
            - { name: tls, mountPath: /etc/singleflight/tls, readOnly: true }
          ports:
            - { name: https, containerPort: 8443 }
            - { name: admin, containerPort: 9464 }
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            timeoutSeconds: 3
          # With workers: auto, the CPU limit is also the number of workers.
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { cpu: "2", memory: 2Gi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: gateway
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: gateway }
---
apiVersion: v1
kind: Service
metadata:
  name: gateway
spec:
  type: LoadBalancer
  # This keeps the visitor's address if the balancer passes packets on. If it opens connections of its own, remove this
  # line, and turn on its PROXY protocol and proxyProtocol in gateway.yaml. Do not use both: with Local, AWS's balancer
  # checks a port of the node that does not understand the PROXY header.
  externalTrafficPolicy: Local
  selector: { app: gateway }
  ports:
    - { name: https, port: 443, targetPort: https }
