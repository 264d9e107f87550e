apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: xaresolutions.xashard.io
spec:
  group: xashard.io
  names:
    categories:
    - xashard
    kind: XaResolution
    plural: xaresolutions
    shortNames:
    - xar
    singular: xaresolution
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.shard
      name: Shard
      type: string
    - jsonPath: .spec.trigger.reason
      name: Trigger
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.committed
      name: Committed
      type: integer
    - jsonPath: .status.rolledBack
      name: Rolled-back
      type: integer
    - jsonPath: .status.inDoubt
      name: In-doubt
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: 'One run of the resolver: a Job ends a Shard''s prepared branches as their homes decided, and reports the rest.'
        properties:
          spec:
            description: The shard to resolve, and any outcomes to force.
            properties:
              force:
                description: |-
                  Outcomes to force before the other branches are resolved. One that contradicts the decision
                  of the branch's home is refused. A forced branch stays listed until it is forgotten.
                items:
                  properties:
                    gtid:
                      description: |-
                        Acts only on the branch that was prepared at this GTID, in case the XID is used again.
                        Without it, only on one that was prepared before this XaResolution was created.
                      maxLength: 96
                      nullable: true
                      type: string
                    outcome:
                      description: What to do with the branch.
                      enum:
                      - Commit
                      - Rollback
                      type: string
                    xid:
                      description: As `xashard xa list` prints it.
                      maxLength: 512
                      minLength: 1
                      type: string
                  required:
                  - outcome
                  - xid
                  type: object
                maxItems: 100
                type: array
              minAgeSeconds:
                default: 0
                description: Leaves younger branches alone, since resolving one aborts a transaction that is undecided.
                format: int32
                maximum: 2147483647.0
                minimum: 0.0
                type: integer
              shard:
                description: The name of a Shard in this namespace.
                maxLength: 52
                minLength: 1
                type: string
              trigger:
                description: Set by the operator on the runs that it starts.
                nullable: true
                properties:
                  lastEvent:
                    description: The run covers the branches that were prepared up to this event.
                    format: int64
                    maximum: 4.611686018427388e18
                    minimum: 0.0
                    type: integer
                  reason:
                    description: Why the operator started the run.
                    enum:
                    - Failover
                    - Lingering
                    - Retry
                    - Timeout
                    type: string
                  term:
                    description: The primary's term at the time.
                    format: int64
                    maximum: 4.611686018427388e18
                    minimum: 0.0
                    type: integer
                  uid:
                    description: The shard's uid at the time.
                    maxLength: 64
                    type: string
                required:
                - lastEvent
                - reason
                - term
                - uid
                type: object
            required:
            - shard
            type: object
            x-kubernetes-validations:
            - message: 'an XaResolution is one run and cannot change: create another'
              rule: self == oldSelf
          status:
            description: How the run went.
            nullable: true
            properties:
              branches:
                description: What became of each branch, those that need a person first.
                items:
                  properties:
                    gtid:
                      description: The event that prepared it.
                      nullable: true
                      type: string
                    outcome:
                      description: What became of it.
                      enum:
                      - Refused
                      - InDoubt
                      - Committed
                      - RolledBack
                      type: string
                    reason:
                      description: Why.
                      type: string
                    xid:
                      description: The branch.
                      type: string
                  required:
                  - outcome
                  - reason
                  - xid
                  type: object
                type: array
              committed:
                description: How many branches the run committed.
                format: int64
                type: integer
              completionTime:
                description: When the run ended.
                format: date-time
                nullable: true
                type: string
              conditions:
                description: Complete or Failed, for `kubectl wait`.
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
              inDoubt:
                description: How many it left prepared, because their outcome cannot be known.
                format: int64
                type: integer
              message:
                description: What is being waited for, or the result in a few words.
                type: string
              observedGeneration:
                description: The generation of the spec that this status is about.
                format: int64
                nullable: true
                type: integer
              omitted:
                description: How many branches did not fit in that list. The Job's log has them all.
                format: int64
                type: integer
              phase:
                description: A run that leaves branches in doubt has still succeeded. One whose force is refused has failed.
                enum:
                - Pending
                - Running
                - Succeeded
                - Failed
                type: string
              refused:
                description: How many forced outcomes were refused.
                format: int64
                type: integer
              rolledBack:
                description: How many it rolled back.
                format: int64
                type: integer
            required:
            - branches
            - committed
            - conditions
            - inDoubt
            - message
            - omitted
            - phase
            - refused
            - rolledBack
            type: object
        required:
        - spec
        title: XaResolution
        type: object
        x-kubernetes-validations:
        - message: 'the name is too long for its Job: use at most 63 characters'
          rule: size(self.metadata.name) <= 63
    served: true
    storage: true
    subresources:
      status: {}
