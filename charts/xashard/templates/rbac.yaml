{{- define "xashard.shardRules" -}}
- {apiGroups: [xashard.io], resources: [shards], verbs: [get, list, watch, patch]}
- {apiGroups: [xashard.io], resources: [xaresolutions], verbs: [get, list, watch, create, patch, delete]}
- {apiGroups: [xashard.io], resources: [tokens, archives], verbs: [list, watch]}
- {apiGroups: [xashard.io], resources: [shards/status, shards/finalizers, xaresolutions/status, xaresolutions/finalizers, tokens/status, tokens/finalizers, archives/status, archives/finalizers], verbs: [update]}
- {apiGroups: [""], resources: [pods, persistentvolumeclaims], verbs: [list, watch, patch, delete]}
- {apiGroups: [""], resources: [services, secrets], verbs: [get, list, watch, create, patch, delete]}
- {apiGroups: [apps], resources: [statefulsets], verbs: [get, list, watch, create, patch, delete]}
- {apiGroups: [apps], resources: [deployments], verbs: [get, list, watch, create, patch]}
- {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [get, list, watch, create, patch, delete]}
- {apiGroups: [networking.k8s.io], resources: [networkpolicies], verbs: [get, list, watch, create, patch, delete]}
- {apiGroups: [batch], resources: [jobs], verbs: [get, list, watch, create, delete]}
- {apiGroups: [""], resources: [events], verbs: [list]}
- {apiGroups: [events.k8s.io], resources: [events], verbs: [create]}
{{- end }}

{{- define "xashard.ownRules" -}}
- {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update]}
# To let go of the Shards when it is being deleted along with them.
- {apiGroups: [""], resources: [namespaces], resourceNames: [{{ quote .Release.Namespace }}], verbs: [get]}
{{- end }}

{{- define "xashard.nodeRules" -}}
- {apiGroups: [""], resources: [nodes], verbs: [list, watch]}
{{- end }}

{{- $account := include "xashard.operator" . }}
apiVersion: v1
kind: ServiceAccount
{{ include "xashard.metadata" (list . $account dict) }}

{{- /* Each set of rules, and the namespace where it holds: none means the whole cluster. */}}
{{- $grants := dict "shard" .Values.watchNamespace "own" .Release.Namespace }}
{{- if .Values.operator.watchNodes }}{{ $_ := set $grants "node" "" }}{{ end }}
{{- range $rules, $namespace := $grants }}
{{- $kind := ternary "ClusterRole" "Role" (empty $namespace) }}
{{- /* Releases of one name in two namespaces must not share a role. */}}
{{- $name := printf "%s:%s:%s" $.Release.Namespace $account $rules }}
{{- $metadata := dict "name" $name "labels" (include "xashard.labels" $ | fromYaml) }}
{{- with $namespace }}{{ $_ := set $metadata "namespace" . }}{{ end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata: {{- toYaml $metadata | nindent 2 }}
rules: {{- include (printf "xashard.%sRules" $rules) $ | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata: {{- toYaml $metadata | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ quote $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ quote $account }}, namespace: {{ quote $.Release.Namespace }}}
{{- end }}
