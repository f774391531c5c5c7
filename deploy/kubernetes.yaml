# Three nodes, each on a host of its own, behind the service `dstore`. It needs your image and the
# two secrets of docs/deploying.md, and Kubernetes 1.30 or later. After a change, run rollout.sh.
---
apiVersion: v1
kind: Service
metadata:
  name: dstore
spec:
  selector: {app.kubernetes.io/name: dstore}
  ports:
    - {name: redis, port: 6379}
    - {name: http, port: 7379}
---
# Gives each pod a name, also before it is ready: the founders must find each other first.
# Sentinel and Cluster clients are told these names.
apiVersion: v1
kind: Service
metadata:
  name: dstore-peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: dstore}
  ports:
    - {name: node-bridge, port: 16379}
    - {name: brick-bridge, port: 17379}
    - {name: redis, port: 6379}
    - {name: redis-cluster, port: 18379}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dstore
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: dstore}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: dstore
spec:
  serviceName: dstore-peers
  replicas: 3
  # No founder is ready before all are running.
  podManagementPolicy: Parallel
  # With that policy, Kubernetes's own rolling update would delete a pod while another is down.
  updateStrategy: {type: OnDelete}
  selector:
    matchLabels: {app.kubernetes.io/name: dstore}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dstore}
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: dstore}
      containers:
        - name: dstore
          image: dstore:0.1.0
          env:
            - name: POD_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: DSTORE_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: PEERS
              value: dstore-peers.$(POD_NAMESPACE).svc:6379
            - name: DSTORE_ADVERTISE
              value: $(DSTORE_NAME).$(PEERS)
            # The founders. Further replicas join by themselves.
            - name: DSTORE_PEERS
              value: dstore-0.$(PEERS),dstore-1.$(PEERS),dstore-2.$(PEERS)
            # The service closes no connection, so a node that is cut off must.
            - {name: DSTORE_FAILOVER_LOAD_BALANCER, value: "true"}
            - {name: DSTORE_CERTS, value: /certs}
            - {name: DSTORE_PASSWORD_FILE, value: /passwords/password}
            - {name: DSTORE_ADMIN_PASSWORD_FILE, value: /passwords/admin-password}
          ports:
            - {name: redis, containerPort: 6379}
            - {name: http, containerPort: 7379}
            - {name: node-bridge, containerPort: 16379}
            - {name: brick-bridge, containerPort: 17379}
            - {name: redis-cluster, containerPort: 18379}
          # Ready while its own brick serves, which the disruption budget counts on, even if some
          # other keys have no quorum.
          readinessProbe:
            httpGet: {path: "/readyz?partial&brick", port: http}
            periodSeconds: 1
            timeoutSeconds: 1
            failureThreshold: 2
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          # Keeps serving until the service sends it no more connections.
          lifecycle:
            preStop:
              sleep: {seconds: 10}
          # The node sizes its caches and buffers to the limit.
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/dstore}
            - {name: certs, mountPath: /certs, readOnly: true}
            - {name: passwords, mountPath: /passwords, readOnly: true}
      volumes:
        # 288 is the mode 0440.
        - name: certs
          secret: {secretName: dstore-certs, defaultMode: 288}
        - name: passwords
          secret: {secretName: dstore-passwords, defaultMode: 288}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
