{{- $name := include "xashard.operator" . }}
{{- $operator := .Values.operator }}
apiVersion: apps/v1
kind: Deployment
{{ include "xashard.metadata" (list . $name dict) }}
spec:
  replicas: {{ $operator.replicas }}
  selector:
    matchLabels: {{- include "xashard.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "xashard.labels" . | fromYaml) $operator.podLabels | toYaml | nindent 8 }}
      {{- $scrape := dict "prometheus.io/scrape" "true" "prometheus.io/port" "8080" }}
      annotations: {{- mergeOverwrite $scrape $operator.podAnnotations | toYaml | nindent 8 }}
    spec:
      serviceAccountName: {{ $name }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      {{- range list "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
      {{- if get $operator . }}
      {{- pick $operator . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "xashard.selector" . | nindent 14 }}
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      # A Service named xashard would otherwise add XASHARD_* variables.
      enableServiceLinks: false
      containers:
        - name: operator
          image: {{ include "xashard.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [/xashard-operator, run]
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: XASHARD_IMAGE
              value: {{ include "xashard.image" . | quote }}
            - name: XASHARD_IMAGE_PULL_POLICY
              value: {{ .Values.image.pullPolicy }}
            {{- with .Values.image.pullSecrets }}
            - name: XASHARD_IMAGE_PULL_SECRETS
              value: {{ join "," . | quote }}
            {{- end }}
            {{- with .Values.watchNamespace }}
            - name: XASHARD_WATCH_NAMESPACE
              value: {{ quote . }}
            {{- end }}
            - name: XASHARD_SECURE
              value: {{ quote .Values.security.enabled }}
            - name: XASHARD_NETWORK_POLICY
              value: {{ quote .Values.security.networkPolicy }}
            - name: XASHARD_WATCH_NODES
              value: {{ not (not $operator.watchNodes) | quote }}
            {{- $platform := .Values.platform | default dict }}
            {{- range $key, $variable := dict "clusterDomain" "CLUSTER_DOMAIN" "ipv6" "IPV6" "fixedUser" "FIXED_USER" }}
            {{- $value := dig $key "auto" $platform | toString }}
            {{- if ne $value "auto" }}
            - name: XASHARD_{{ $variable }}
              value: {{ quote $value }}
            {{- end }}
            {{- end }}
            - name: XASHARD_LOG
              value: {{ $operator.logLevel }}
          ports:
            - {name: metrics, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          resources: {{- toYaml $operator.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
{{- if gt (int $operator.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
{{ include "xashard.metadata" (list . $name dict) }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "xashard.selector" . | nindent 6 }}
{{- end }}
