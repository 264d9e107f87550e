apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata: {name: NAMESPACE}
spec:
  reinvocationPolicy: Never
  matchConstraints:
    resourceRules: [{apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}]
    namespaceSelector:
      matchLabels: {kubernetes.io/metadata.name: NAMESPACE}
  mutations:
    - patchType: ApplyConfiguration
      applyConfiguration:
        expression: >-
          Object{spec: Object.spec{
            securityContext: Object.spec.securityContext{runAsUser: 1000730000, fsGroup: 1000730000}}}
    - patchType: JSONPatch
      jsonPatch:
        expression: >-
          object.spec.restartPolicy != "Never" ? [] : [
            JSONPatch{op: "add", path: "/spec/volumes/-", value: Object.spec.volumes{name: "proxy"}},
            JSONPatch{op: "add", path: "/spec/containers/-", value: Object.spec.containers{
              name: "proxy", image: "IMAGE", args: ["serve", "--dir=/proxy/data"],
              volumeMounts: [Object.spec.containers.volumeMounts{name: "proxy", mountPath: "/proxy"}]}}]
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata: {name: NAMESPACE}
spec: {policyName: NAMESPACE}
