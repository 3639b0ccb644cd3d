# Two replicas of the gate. One tenant keeps its cache in a bucket, and the other has a cache server.
# Create the namespace and the two Secrets first:
#
#   kubectl create namespace gf-rbe
#   reapi-gate keygen --output signing-key.pem
#   kubectl -n gf-rbe create secret generic reapi-gate-keys --from-file signing-key.pem
#   kubectl -n gf-rbe create secret tls reapi-gate-tls --cert tls.crt --key tls.key
#
# Create the bucket too, with a lifecycle rule that deletes old objects. On GKE, give the principal
# of the service account gf-rbe/reapi-gate the role roles/storage.objectUser on it. On EKS, write
# the store as s3://BUCKET/web, and associate a role with that service account.
#
# The certificate is for cache.example.com and gf-reapi-cell.gf-rbe.svc. The gate loads a changed
# ConfigMap or Secret by itself, as long as it isn't mounted with a subPath.
apiVersion: v1
kind: ConfigMap
metadata:
  name: reapi-gate
  namespace: gf-rbe
data:
  gate.toml: |
    listen = "0.0.0.0:8980"
    admin_listen = "0.0.0.0:8981"
    mode = "enforce"
    audience = "gf-reapi-cell.gf-rbe.svc"
    workers = 2
    # These two bound the gate's memory. Change the container's limit with them.
    max_buffer_mib = 512
    max_connections = 500

    [tls]
    cert_file = "/etc/reapi-gate-tls/tls.crt"
    key_file = "/etc/reapi-gate-tls/tls.key"

    [tenants.spoke-web]
    store = "gs://example-cache/web"

    [tenants.spoke-data]
    upstream = "grpc://cache-data.gf-rbe.svc:9092"

    # Your cluster's issuer: kubectl get --raw /.well-known/openid-configuration
    [[issuers]]
    issuer = "https://kubernetes.default.svc.cluster.local"
    jwks_url = "https://kubernetes.default.svc/openid/v1/jwks"
    ca_file = "/var/run/secrets/kubernetes.io/serviceaccount/ca.crt"
    bearer_token_file = "/var/run/secrets/kubernetes.io/serviceaccount/token"

    [[issuers.subjects]]
    sub = "system:serviceaccount:gf-rbe:gf-reapi-cell-pr"
    tenant = "spoke-web"
    scopes = ["cas:Read", "actioncache:Read"]

    [exchange]
    issuer = "https://cache.example.com"
    signing_key = "/etc/reapi-gate-keys/signing-key.pem"

    [[exchange.github.repositories]]
    repository = "example/web"
    repository_id = "1001"
    tenant = "spoke-web"
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: reapi-gate
  namespace: gf-rbe
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: reapi-gate
  namespace: gf-rbe
spec:
  replicas: 2
  selector:
    matchLabels: {app: reapi-gate}
  template:
    metadata:
      labels: {app: reapi-gate}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8981"}
    spec:
      serviceAccountName: reapi-gate
      # More than the pause below and the gate's drain_seconds together.
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: gate
          # Built from the Dockerfile at the root of the repository.
          image: registry.example.com/reapi-gate:0.1.2
          args: [serve, --config, /etc/reapi-gate/gate.toml]
          env:
            # Where the gate keeps its token for the bucket.
            - {name: HALLPASS_HOME, value: /var/lib/hallpass/home}
          ports:
            - {name: grpc, containerPort: 8980}
            - {name: admin, containerPort: 8981}
          # The kubelet's gRPC probes have no TLS, and neither has the admin port.
          readinessProbe:
            grpc: {port: 8981}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            grpc: {port: 8981, service: liveness}
            timeoutSeconds: 3
          lifecycle:
            # Keeps the port open until the Service has stopped sending connections to it.
            preStop:
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: 500m, memory: 128Mi}
            limits: {memory: 2048Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/reapi-gate, readOnly: true}
            - {name: keys, mountPath: /etc/reapi-gate-keys, readOnly: true}
            - {name: tls, mountPath: /etc/reapi-gate-tls, readOnly: true}
            - {name: tokens, mountPath: /var/lib/hallpass}
      volumes:
        - name: tokens
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
        - name: config
          configMap: {name: reapi-gate}
        - name: keys
          secret: {secretName: reapi-gate-keys, defaultMode: 0440}
        - name: tls
          secret: {secretName: reapi-gate-tls, defaultMode: 0440}
---
apiVersion: v1
kind: Service
metadata:
  name: gf-reapi-cell
  namespace: gf-rbe
spec:
  selector: {app: reapi-gate}
  ports:
    - {name: grpc, port: 443, targetPort: grpc}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: reapi-gate
  namespace: gf-rbe
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: reapi-gate}
---
# Cache servers check no tokens, so only the gate may reach them. Give their pods this label, and
# add a rule for any workers that talk to them.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: backends-behind-the-gate
  namespace: gf-rbe
spec:
  podSelector:
    matchLabels: {role: cache-backend}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: reapi-gate}
---
# Anyone may call the gate. Its metrics name tenants and issuers, so only Prometheus's namespace may
# reach the admin port. A node's own probes pass any policy.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: reapi-gate
  namespace: gf-rbe
spec:
  podSelector:
    matchLabels: {app: reapi-gate}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: grpc}]
    - ports: [{port: admin}]
      from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
