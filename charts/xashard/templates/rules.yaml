{{- with .Values.monitoring.rules }}
{{- if .enabled }}
{{- /* The operator of another release must not stand in for this one. */}}
{{- $own := printf "xashard_operator_active{namespace=%q}" $.Release.Namespace }}
{{- $group := first ($.Files.Get "monitoring/alerts.yaml" | replace "xashard_operator_active" $own | fromYaml).groups }}
{{- $rules := $group.rules }}
{{- range $name := .disabled }}
{{- $others := list }}
{{- range $rules }}{{ if ne (get . "alert") $name }}{{ $others = append $others . }}{{ end }}{{ end }}
{{- if eq (len $others) (len $rules) }}
{{- fail (printf "monitoring.rules.disabled: there is no alert %q; see monitoring/alerts.yaml in the chart" $name) }}
{{- end }}
{{- $rules = $others }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "xashard.metadata" (list $ $.Release.Name .labels) }}
spec:
  groups: {{- set $group "rules" $rules | list | toYaml | nindent 4 }}
{{- end }}
{{- end }}
