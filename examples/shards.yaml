# Two shards of three replicas. Being in one namespace, they can share a transaction.
apiVersion: xashard.io/v1alpha1
kind: Shard
metadata:
  name: east
spec:
  replicas: 3
  storage:
    size: 1Gi
---
apiVersion: xashard.io/v1alpha1
kind: Shard
metadata:
  name: west
spec:
  replicas: 3
  storage:
    size: 1Gi
