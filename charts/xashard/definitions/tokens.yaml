apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: tokens.xashard.io
spec:
  group: xashard.io
  names:
    categories:
    - xashard
    kind: Token
    plural: tokens
    singular: token
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.secretName
      name: Secret
      type: string
    - jsonPath: .spec.readOnly
      name: Read-only
      type: boolean
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A token for the Shards of this namespace. The Secret NAME-token holds it, and deleting the Token revokes it.
        properties:
          spec:
            description: What the token's holder may do. With no field set, all that an application may.
            properties:
              readOnly:
                default: false
                description: Allows no write.
                type: boolean
              shards:
                description: The only Shards that it may use. Without the list, all.
                items:
                  maxLength: 52
                  pattern: ^[a-z]([a-z0-9-]*[a-z0-9])?$
                  type: string
                maxItems: 256
                minItems: 1
                nullable: true
                type: array
              tables:
                description: The only tables that it may use. Without the list, all.
                items:
                  maxLength: 255
                  minLength: 1
                  pattern: ^[^\x00-\x1f\x7f-\x9f]*$
                  type: string
                maxItems: 256
                minItems: 1
                nullable: true
                type: array
            type: object
          status:
            description: Whether the token works.
            nullable: true
            properties:
              conditions:
                description: 'Ready: every running replica of its Shards was seen to accept the token.'
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
              observedGeneration:
                description: The generation of the spec that this status is about.
                format: int64
                nullable: true
                type: integer
              secretName:
                description: The Secret with the keys `token` and `ca.crt`. Delete it to get a new token.
                type: string
            required:
            - conditions
            - secretName
            type: object
        required:
        - spec
        title: Token
        type: object
        x-kubernetes-validations:
        - message: 'the name is too long: use at most 63 characters'
          rule: size(self.metadata.name) <= 63
    served: true
    storage: true
    subresources:
      status: {}
