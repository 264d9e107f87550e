apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: backups}
spec:
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 1Gi}}
---
apiVersion: batch/v1
kind: Job
metadata: {name: backup}
spec:
  template:
    spec:
      restartPolicy: Never
      securityContext: {runAsNonRoot: true, fsGroup: 65532, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: backup
          image: IMAGE
          command: [/xashard, backup, /backup/east.backup, "--url=https://east-rw:7400"]
          env:
            - {name: XASHARD_CA, value: /keys/ca.crt}
            - {name: XASHARD_TOKEN_FILE, value: /keys/token}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: backups, mountPath: /backup}
            - {name: keys, mountPath: /keys}
      volumes:
        - {name: backups, persistentVolumeClaim: {claimName: backups}}
        - {name: keys, secret: {secretName: xashard-admin}}
