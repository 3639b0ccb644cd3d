# A build that proves who it is with a projected token. The kubelet renews the file, and
# bazel-credhelper reads it from this path with no settings.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: gf-reapi-cell-pr
  namespace: gf-rbe
automountServiceAccountToken: false
---
apiVersion: batch/v1
kind: Job
metadata:
  name: build
  namespace: gf-rbe
spec:
  backoffLimit: 0
  template:
    spec:
      serviceAccountName: gf-reapi-cell-pr
      restartPolicy: Never
      initContainers:
        - name: helper
          image: registry.example.com/reapi-gate:0.1.2
          command: [cp, /usr/local/bin/bazel-credhelper, /hallpass/]
          volumeMounts:
            - {name: helper, mountPath: /hallpass}
      containers:
        - name: build
          # Yours, with Bazel and the source.
          image: registry.example.com/builder:latest
          command:
            - bazel
            - build
            - --remote_cache=grpcs://gf-reapi-cell.gf-rbe.svc
            - --remote_instance_name=spoke-web
            - --credential_helper=gf-reapi-cell.gf-rbe.svc=/hallpass/bazel-credhelper
            - //...
          volumeMounts:
            - {name: helper, mountPath: /hallpass, readOnly: true}
            - {name: cell-token, mountPath: /var/run/secrets/tokens, readOnly: true}
      volumes:
        - name: helper
          emptyDir: {}
        - name: cell-token
          projected:
            sources:
              - serviceAccountToken:
                  path: gf-reapi-cell-token
                  audience: gf-reapi-cell.gf-rbe.svc
                  expirationSeconds: 3600
