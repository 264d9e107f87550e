{{- range .Values.shards }}
---
apiVersion: xashard.io/v1alpha1
kind: Shard
metadata:
  name: {{ .name | quote }}
  namespace: {{ include "xashard.shardNamespace" $ | quote }}
  labels:
    app.kubernetes.io/managed-by: {{ $.Release.Service }}
  annotations:
    helm.sh/resource-policy: keep
    {{- if not ($.Capabilities.APIVersions.Has "xashard.io/v1alpha1/Shard") }}
    # Helm refuses a kind that the cluster does not know yet. So the Shard is made by a hook, after
    # its CRD, and marked as the release's so that the next upgrade adopts it.
    helm.sh/hook: post-install,post-upgrade
    helm.sh/hook-delete-policy: hook-failed
    meta.helm.sh/release-name: {{ $.Release.Name | quote }}
    meta.helm.sh/release-namespace: {{ $.Release.Namespace | quote }}
    {{- end }}
spec: {{- toYaml .spec | nindent 2 }}
{{- end }}
