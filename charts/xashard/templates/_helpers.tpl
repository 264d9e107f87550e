{{- define "xashard.operator" -}}
{{ .Release.Name }}-operator
{{- end }}

{{- define "xashard.shardNamespace" -}}
{{ .Values.watchNamespace | default .Release.Namespace }}
{{- end }}

{{/* toJson writes a tag that is all digits without an exponent. */}}
{{- define "xashard.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion | toJson | trimAll "\"" }}
{{- end }}

{{- define "xashard.selector" -}}
app.kubernetes.io/name: xashard-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "xashard.labels" -}}
{{ include "xashard.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* Takes (list ROOT NAME EXTRA_LABELS). */}}
{{- define "xashard.metadata" -}}
{{- $root := first . -}}
metadata:
  name: {{ index . 1 | quote }}
  namespace: {{ $root.Release.Namespace | quote }}
  labels: {{- include "xashard.labels" $root | fromYaml | merge (deepCopy (last . | default dict)) | toYaml | nindent 4 }}
{{- end }}

{{/* Not empty if this release is to manage the CRDs. Those that another installed stay theirs. */}}
{{- define "xashard.ownsCrds" -}}
{{- if .Values.crds.install }}
{{- $found := lookup "apiextensions.k8s.io/v1" "CustomResourceDefinition" "" "shards.xashard.io" }}
{{- $name := dig "metadata" "annotations" "meta.helm.sh/release-name" "" $found }}
{{- $namespace := dig "metadata" "annotations" "meta.helm.sh/release-namespace" "" $found }}
{{- if or (not $found) (and (eq $name .Release.Name) (eq $namespace .Release.Namespace)) }}yes{{ end }}
{{- end }}
{{- end }}
