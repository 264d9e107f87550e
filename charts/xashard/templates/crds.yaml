{{- /* Helm never upgrades what is in a chart's crds/ folder, so these are templates. */}}
{{- if include "xashard.ownsCrds" . }}
{{- range $path, $_ := .Files.Glob "definitions/*.yaml" }}
{{- $keep := dict "metadata" (dict "annotations" (dict "helm.sh/resource-policy" "keep")) }}
---
{{ merge ($.Files.Get $path | fromYaml) $keep | toYaml }}
{{- else }}
{{- fail "the chart's link 'definitions' does not lead to the project's crds/: copy the chart with 'helm package' or 'cp -rL'" }}
{{- end }}
{{- end }}
