{{- /* A tenant of one namespace may not make ClusterRoles. Any other release needs that right anyway. */}}
{{- $asked := .Values.security.aggregateRoles }}
{{- $isClusterWide := or (include "xashard.ownsCrds" .) (not .Values.watchNamespace) .Values.operator.watchNodes }}
{{- if kindIs "bool" $asked | ternary $asked $isClusterWide }}
{{- $reads := list "get" "list" "watch" }}
{{- $writes := list "create" "update" "patch" "delete" "deletecollection" }}
{{- /* Kubernetes adds view to edit, and edit to admin. */}}
{{- range $role, $verbs := dict "view" $reads "edit" (concat $reads $writes) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ printf "%s:%s:%s" $.Release.Namespace $.Release.Name $role | quote }}
  labels: {{- include "xashard.labels" $ | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - {apiGroups: [xashard.io], resources: [shards, shards/scale, xaresolutions, tokens, archives], verbs: {{ toJson $verbs }}}
  - {apiGroups: [xashard.io], resources: [shards/status, xaresolutions/status, tokens/status, archives/status], verbs: [get]}
{{- end }}
{{- end }}
