# A shared fleet, which applications reach at cacheway:11211. For Kubernetes 1.30 or later.
# Put in your image and servers, then:
#
#   kubectl create secret generic cacheway-admin --from-literal=token="$(openssl rand -hex 24)"
#   kubectl apply -f fleet.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: cacheway
data:
  cacheway.yaml: |
    # With no CPU limit, `auto` would start one for each of the node's cores.
    workers: 2
    # This and the journal's 512MiB fit in the container's memory limit.
    max_buffered: 128MiB
    # The kubelet's probes and Prometheus come to the pod's own address.
    admin:
      address: 0.0.0.0:11280
      token: {file: /run/secrets/cacheway/token}
    listeners:
      app: {protocol: memcached, address: 0.0.0.0:11211, route: main}
    pools:
      main:
        protocol: memcached
        servers: [memcached-0.memcached:11211, memcached-1.memcached:11211]
---
apiVersion: v1
kind: Service
metadata:
  name: cacheway
spec:
  selector: {app.kubernetes.io/name: cacheway}
  ports:
    - {name: memcached, port: 11211, targetPort: memcached}
---
# Gives each pod a name, for its status page.
apiVersion: v1
kind: Service
metadata:
  name: cacheway-pods
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: cacheway}
  ports:
    - {name: admin, port: 11280, targetPort: admin}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cacheway
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: cacheway}
---
# A StatefulSet, so that a pod's successor finds its journal and sends the deletes still owed.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cacheway
spec:
  serviceName: cacheway-pods
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: cacheway}
  template:
    metadata:
      labels: {app.kubernetes.io/name: cacheway}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "11280"}
    spec:
      securityContext: {fsGroup: 65532}
      automountServiceAccountToken: false
      # Longer than the preStop pause and drain_timeout together.
      terminationGracePeriodSeconds: 30
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: cacheway}
      containers:
        - name: cacheway
          image: cacheway:0.1.0
          args: [run, /etc/cacheway/cacheway.yaml, --log-format, json]
          lifecycle:
            # New connections keep coming until every node has heard that the pod is going.
            preStop:
              sleep: {seconds: 5}
          ports:
            - {name: memcached, containerPort: 11211}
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
            requests: {cpu: "2", memory: 256Mi}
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
          configMap: {name: cacheway}
        - name: admin-token
          secret: {secretName: cacheway-admin}
  volumeClaimTemplates:
    - metadata:
        name: journal
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
