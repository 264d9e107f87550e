{{- /* Helm never upgrades what is in a chart's crds/ folder, so these are templates. */}}
{{- if include "xashard.ownsCrds" . }}
{{- range $path, $_ := .Files.Glob "definitions/*.yaml" }}
{{- $labels := dict "metadata" (dict "labels" (dict "app.kubernetes.io/instance" $.Release.Name)) }}
---
{{ merge ($.Files.Get $path | fromYaml) $labels | toYaml }}
{{- end }}
{{- end }}
