# Archives all Shards of the namespace to a volume, from which they can be restored to any instant
# of the last week. A bucket also survives the loss of the cluster:
#   destination: {s3: {url: "s3://backups/shop", region: eu-west-1, secretName: bucket}}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: vault
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 5Gi}
---
apiVersion: xashard.io/v1alpha1
kind: Archive
metadata:
  name: vault
spec:
  destination:
    claim: {name: vault}
  baseEvery: 24h
  retain: 7d
