{{- with .Values.monitoring.podMonitors }}
{{- if .enabled }}
{{- $namespaces := dict "any" true }}
{{- with $.Values.watchNamespace }}{{ $namespaces = dict "matchNames" (list .) }}{{ end }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
{{ include "xashard.metadata" (list $ (print $.Release.Name "-nodes") .labels) }}
spec:
  namespaceSelector: {{ toJson $namespaces }}
  selector:
    matchLabels: {app.kubernetes.io/name: xashard}
  podMetricsEndpoints:
    - port: api
      interval: {{ .interval }}
      {{- if $.Values.security.enabled }}
      scheme: https
      # Each namespace has a CA of its own, and a scrape carries no credential.
      tlsConfig: {insecureSkipVerify: true}
      {{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
{{ include "xashard.metadata" (list $ (include "xashard.operator" $) .labels) }}
spec:
  selector:
    matchLabels: {{- include "xashard.selector" $ | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
      interval: {{ .interval }}
      # The operator's `namespace` label is the Shard's, not its own.
      honorLabels: true
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
{{ include "xashard.metadata" (list $ (print $.Release.Name "-archivers") .labels) }}
spec:
  namespaceSelector: {{ toJson $namespaces }}
  selector:
    matchLabels: {app.kubernetes.io/name: xashard-archiver}
  podMetricsEndpoints:
    - port: metrics
      interval: {{ .interval }}
      relabelings:
        - {sourceLabels: [__meta_kubernetes_pod_label_xashard_io_archive], targetLabel: archive}
{{- end }}
{{- end }}
