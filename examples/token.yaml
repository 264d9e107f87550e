# A token that can only read the table accounts on east. The Secret reports-token then holds it.
apiVersion: xashard.io/v1alpha1
kind: Token
metadata:
  name: reports
spec:
  readOnly: true
  tables: [accounts]
  shards: [east]
