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
  # Add xashard's kinds to the roles view, edit and admin. With auto, if the release has other cluster-wide objects.
  aggregateRoles: auto

# With auto, the operator finds each of these out when it starts.
platform:
  # The DNS domain that certificates cover, besides cluster.local.
  clusterDomain: auto
  # Listen on IPv6 as well as IPv4. With auto, if the API server's address is IPv6.
  ipv6: auto
  # Run replicas and Jobs as user and group 65532. With auto, except on OpenShift, which assigns ids.
  fixedUser: auto

operator:
  # One holds a Lease and acts; the others stand by.
  replicas: 2
  # Lets it see that a node is being drained or is gone. With watchNamespace set, its only cluster-wide right.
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

# Archives of those Shards, in the same namespace. Helm never deletes them.
#   - name: vault
#     spec: {destination: {s3: {url: "s3://backups/shop", region: eu-west-1, secretName: bucket}}}
archives: []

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
