# Cacheway beside an application, which reaches it at 127.0.0.1:11211. For Kubernetes 1.30 or later.
# Put in your images and servers, then:
#
#   kubectl create secret generic cacheway-admin --from-literal=token="$(openssl rand -hex 24)"
#   kubectl apply -f sidecar.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: cacheway-sidecar
data:
  cacheway.yaml: |
    # This and the journal's 512MiB fit in the container's memory limit.
    max_buffered: 128MiB
    # With no CPU limit, `auto` would start one for each of the node's cores.
    workers: 1
    # The kubelet's probes and Prometheus come to the pod's own address.
    admin:
      address: 0.0.0.0:11280
      token: {file: /run/secrets/cacheway/token}
    listeners:
      app: {protocol: memcached, address: 127.0.0.1:11211, route: main}
    pools:
      main:
        protocol: memcached
        servers: [memcached-0.memcached:11211, memcached-1.memcached:11211]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: app}
  template:
    metadata:
      labels: {app.kubernetes.io/name: app}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "11280"}
    spec:
      securityContext: {fsGroup: 65532}
      containers:
        - name: app
          image: your-app:1.0
      initContainers:
        - name: cacheway
          image: cacheway:0.1.0
          args: [run, /etc/cacheway/cacheway.yaml, --log-format, json]
          # Makes it a sidecar: ready before the application starts, and stopped after it.
          restartPolicy: Always
          ports:
            - {name: admin, containerPort: 11280}
          startupProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 1
            failureThreshold: 120
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 64Mi}
            # Room for journal.max_size, which is 512MiB, and for max_buffered.
            limits: {memory: 1Gi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            # No subPath: the kubelet doesn't update such mounts, so nothing would be reloaded.
            - {name: config, mountPath: /etc/cacheway, readOnly: true}
            - {name: admin-token, mountPath: /run/secrets/cacheway, readOnly: true}
            - {name: journal, mountPath: /var/lib/cacheway}
      volumes:
        - name: config
          configMap: {name: cacheway-sidecar}
        - name: admin-token
          secret: {secretName: cacheway-admin}
        # Outlasts a restart of the container, but not the pod.
        - name: journal
          emptyDir: {}
