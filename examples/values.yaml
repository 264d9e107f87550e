# Values for the chart: one namespace, two Shards with an Archive, and monitoring through the Prometheus Operator.
image:
  repository: registry.example.com/xashard
  tag: 0.1.0

watchNamespace: db

security:
  networkPolicy: true

shards:
  - name: east
    spec: &shard
      replicas: 3
      storage: {size: 10Gi}
      resources:
        requests: {cpu: "1", memory: 512Mi}
        limits: {memory: 1Gi}
  - name: west
    spec: *shard

archives:
  - name: vault
    spec:
      destination:
        s3: {url: "s3://backups/db", region: eu-west-1, secretName: bucket}

monitoring:
  podMonitors:
    enabled: true
    labels: {release: prometheus}
  rules:
    enabled: true
    labels: {release: prometheus}
  dashboard:
    enabled: true
