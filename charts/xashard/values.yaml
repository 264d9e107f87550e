# The one image of the operator, the nodes and the resolution Jobs. Build it from the Dockerfile.
image:
  repository: xashard
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets, which must exist in the release's namespace and in each one that has Shards.
  pullSecrets: []

# The only namespace whose Shards the operator runs. Empty means all.
watchNamespace: ""

crds:
  # Install the CRDs and upgrade them with the chart. Uninstalling never deletes them.
  install: true

security:
  # TLS and tokens. Off, anyone who can reach a Shard's pods is its administrator.
  enabled: true
  # Give each Shard a NetworkPolicy.
  networkPolicy: false

operator:
  # One holds a Lease and acts; the others stand by.
  replicas: 2
  # Lets it move a primary off a cordoned node. With watchNamespace set, its only cluster-wide right.
  watchNodes: true
  logLevel: info
  resources:
    requests: {cpu: 20m, memory: 64Mi}
    limits: {memory: 256Mi}
  priorityClassName: ""
  nodeSelector: {}
  tolerations: []
  affinity: {}
  podLabels: {}
  podAnnotations: {}

# Shards to create, in watchNamespace or else the release's. Helm never deletes them.
#   - name: east
#     spec: {replicas: 3, storage: {size: 10Gi}}
shards: []

monitoring:
  # Needs the Prometheus Operator.
  podMonitors:
    enabled: false
    interval: 15s
    labels: {}
  # Needs the Prometheus Operator.
  rules:
    enabled: false
    # Names of alerts to leave out.
    disabled: []
    labels: {}
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}
