{{- /*
Takes (list WANTED LAST LIVE), and changes WANTED. Where the values say what they said last time, a
change made with kubectl stays, as under Helm 3. Helm 4 would fail the upgrade with a conflict.
*/}}
{{- define "xashard.keepChanges" }}
{{- $wanted := index . 0 }}{{ $last := index . 1 }}{{ $live := index . 2 }}
{{- range $key, $value := $wanted }}
{{- if and (hasKey $last $key) (hasKey $live $key) }}
{{- $before := get $last $key }}{{ $now := get $live $key }}
{{- if and (kindIs "map" $value) (kindIs "map" $before) (kindIs "map" $now) }}
{{- include "xashard.keepChanges" (list $value $before $now) }}
{{- else if eq (toJson $value) (toJson $before) }}
{{- $_ := set $wanted $key $now }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}

{{- $namespace := include "xashard.shardNamespace" . }}
{{- range $kind, $objects := dict "Shard" .Values.shards "Archive" .Values.archives }}
{{- $isKnown := $.Capabilities.APIVersions.Has (print "xashard.io/v1alpha1/" $kind) }}
{{- range $objects }}
{{- $spec := deepCopy .spec }}
{{- if $isKnown }}
{{- $live := lookup "xashard.io/v1alpha1" $kind $namespace .name }}
{{- $last := dig "metadata" "annotations" "xashard.io/values" "{}" $live | fromJson }}
{{- include "xashard.keepChanges" (list $spec $last (dig "spec" dict $live)) }}
{{- end }}
---
apiVersion: xashard.io/v1alpha1
kind: {{ $kind }}
metadata:
  name: {{ .name | quote }}
  namespace: {{ quote $namespace }}
  labels:
    app.kubernetes.io/instance: {{ quote $.Release.Name }}
    app.kubernetes.io/managed-by: {{ $.Release.Service }}
  annotations:
    xashard.io/values: {{ toJson .spec | toJson }}
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Prune=false,Delete=false,SkipDryRunOnMissingResource=true
    kustomize.toolkit.fluxcd.io/prune: disabled
    {{- /* A lookup gives nothing to `helm template`, whose users would take a hook for disposable. */}}
    {{- if and (not $isKnown) (lookup "v1" "ServiceAccount" $.Release.Namespace "") }}
    # Helm refuses a kind that the cluster does not know yet. So the object is made by a hook, after
    # its CRD, and marked as the release's so that the next upgrade adopts it.
    helm.sh/hook: post-install,post-upgrade
    helm.sh/hook-delete-policy: hook-failed
    meta.helm.sh/release-name: {{ $.Release.Name | quote }}
    meta.helm.sh/release-namespace: {{ $.Release.Namespace | quote }}
    {{- end }}
spec: {{- toYaml $spec | nindent 2 }}
{{- end }}
{{- end }}
