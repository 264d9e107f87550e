{{- with .Values.monitoring.dashboard }}
{{- if .enabled }}
apiVersion: v1
kind: ConfigMap
{{ include "xashard.metadata" (list $ (print $.Release.Name "-dashboard") .labels) }}
data:
  xashard.json: {{ $.Files.Get "monitoring/dashboard.json" | toJson }}
{{- end }}
{{- end }}
