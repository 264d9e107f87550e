apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: shards.xashard.io
spec:
  group: xashard.io
  names:
    categories:
    - xashard
    kind: Shard
    plural: shards
    singular: shard
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.replicas
      name: Replicas
      type: integer
    - jsonPath: .status.readyReplicas
      name: Ready
      type: integer
    - jsonPath: .status.primary
      name: Primary
      type: string
    - jsonPath: .status.preparedBranches
      name: Prepared
      type: integer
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
    - jsonPath: .status.level
      name: Level
      priority: 1
      type: integer
    - jsonPath: .status.slots
      name: Slots
      priority: 1
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Balanced")].reason
      name: Balance
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A replicated key-value shard. The Shards of a namespace can share a transaction.
        properties:
          spec:
            description: The replicas that the shard should have, and how they run.
            properties:
              certificateNames:
                description: More DNS names and IP addresses for the certificate that the operator issues.
                items:
                  maxLength: 253
                  pattern: ^((\*\.)?[a-zA-Z0-9]([-a-zA-Z0-9.]*[a-zA-Z0-9])?|[0-9a-fA-F:]{2,39})$
                  type: string
                maxItems: 32
                type: array
              healing:
                default:
                  afterSeconds: 900
                  enabled: true
                description: When the operator replaces a replica whose node is gone or whose data is damaged.
                properties:
                  afterSeconds:
                    default: 900
                    description: How long the replica must have been lost.
                    format: int32
                    maximum: 2147483647.0
                    minimum: 1.0
                    type: integer
                  enabled:
                    default: true
                    description: |-
                      Deletes the volume and the pod of a lost replica, so that it is cloned anew. One goes at a
                      time, and only while the others are a healthy majority.
                    type: boolean
                type: object
              image:
                description: The default is status.defaultImage. A change restarts the pods one at a time.
                maxLength: 1024
                minLength: 1
                nullable: true
                type: string
              jobResources:
                description: |-
                  Of the container of each resolution, restore and rebalance Job. The default is a small request, with a
                  small limit on whatever the replicas have a limit on. A restore from an Archive gets the replicas' limits.
                nullable: true
                properties:
                  claims:
                    description: |-
                      Claims lists the names of resources, defined in spec.resourceClaims, that are used by this container.

                      This field depends on the DynamicResourceAllocation feature gate.

                      This field is immutable. It can only be set for containers.
                    items:
                      description: ResourceClaim references one entry in PodSpec.ResourceClaims.
                      properties:
                        name:
                          description: Name must match the name of one entry in pod.spec.resourceClaims of the Pod where this field is used. It makes that resource available inside a container.
                          type: string
                        request:
                          description: Request is the name chosen for a request in the referenced claim. If empty, everything from the claim is made available, otherwise only the result of this request.
                          type: string
                      required:
                      - name
                      type: object
                    type: array
                  limits:
                    additionalProperties:
                      description: "Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.\n\nThe serialization format is:\n\n``` <quantity>        ::= <signedNumber><suffix>\n\n\t(Note that <suffix> may be empty, from the \"\" case in <decimalSI>.)\n\n<digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= \"+\" | \"-\" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei\n\n\t(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)\n\n<decimalSI>       ::= m | \"\" | k | M | G | T | P | E\n\n\t(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)\n\n<decimalExponent> ::= \"e\" <signedNumber> | \"E\" <signedNumber> ```\n\nNo matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.\n\nWhen a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.\n\nBefore serializing, Quantity will be put in \"canonical form\". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:\n\n- No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.\n\nThe sign will be omitted unless the number is negative.\n\nExamples:\n\n- 1.5 will be serialized as \"1500m\" - 1.5Gi will be serialized as \"1536Mi\"\n\nNote that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.\n\nNon-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)\n\nThis format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation."
                      x-kubernetes-int-or-string: true
                    description: 'Limits describes the maximum amount of compute resources allowed. More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/'
                    type: object
                  requests:
                    additionalProperties:
                      description: "Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.\n\nThe serialization format is:\n\n``` <quantity>        ::= <signedNumber><suffix>\n\n\t(Note that <suffix> may be empty, from the \"\" case in <decimalSI>.)\n\n<digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= \"+\" | \"-\" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei\n\n\t(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)\n\n<decimalSI>       ::= m | \"\" | k | M | G | T | P | E\n\n\t(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)\n\n<decimalExponent> ::= \"e\" <signedNumber> | \"E\" <signedNumber> ```\n\nNo matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.\n\nWhen a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.\n\nBefore serializing, Quantity will be put in \"canonical form\". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:\n\n- No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.\n\nThe sign will be omitted unless the number is negative.\n\nExamples:\n\n- 1.5 will be serialized as \"1500m\" - 1.5Gi will be serialized as \"1536Mi\"\n\nNote that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.\n\nNon-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)\n\nThis format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation."
                      x-kubernetes-int-or-string: true
                    description: 'Requests describes the minimum amount of compute resources required. If Requests is omitted for a container, it defaults to Limits if that is explicitly specified, otherwise to an implementation-defined value. Requests cannot exceed Limits. More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/'
                    type: object
                type: object
              level:
                description: |-
                  Raises the shard to this level once every replica supports it. That cannot be undone, and
                  images that lack the level can no longer run the shard. Without it a new shard starts at the
                  highest level that its image supports, and no shard is ever raised.
                format: int32
                maximum: 1000.0
                minimum: 1.0
                nullable: true
                type: integer
              paused:
                default: false
                description: Stops the operator from changing the shard. Status, role labels and certificates stay current.
                type: boolean
              podTemplate:
                description: |-
                  Merged into the pod template, to add sidecars, tolerations, affinity and the like. Lists of
                  named items merge by name; other lists are replaced. The replica's container is `xashard`.
                  A change restarts the pods one at a time.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              rebalancing:
                default:
                  enabled: true
                description: How the operator moves slots. The strictest setting of any Shard holds for the namespace.
                properties:
                  enabled:
                    default: true
                    description: Moves slots until each Shard has its share. Turning it off stops a move that is under way.
                    type: boolean
                  maxPauseMs:
                    description: How long the writers of moving slots may be held up. Raise it if moves keep failing for that.
                    format: int32
                    maximum: 60000.0
                    minimum: 2.0
                    nullable: true
                    type: integer
                  rowsPerSecond:
                    description: The most rows to copy in a second. The default is that of `xashard rebalance`.
                    format: int32
                    maximum: 2147483647.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                type: object
              replicas:
                default: 3
                description: 1, 3, 5 or 7. A shard of 2N+1 replicas keeps serving with N of them gone.
                format: int32
                type: integer
                x-kubernetes-validations:
                - message: 'use 1, 3, 5 or 7 replicas: an even number survives no more losses than one fewer'
                  rule: self in [1, 3, 5, 7]
              resolution:
                default:
                  historyLimit: 10
                  lingerSeconds: 60
                description: When the operator resolves prepared branches by itself.
                properties:
                  externalTimeout:
                    description: |-
                      Forces the outcome of branches that an outside transaction manager has left prepared.
                      This can break that manager's transactions in two, so it is off unless given.
                    nullable: true
                    properties:
                      outcome:
                        description: What to do with it then.
                        enum:
                        - Commit
                        - Rollback
                        type: string
                      seconds:
                        description: How long such a branch may stay prepared.
                        format: int32
                        maximum: 2147483647.0
                        minimum: 2.0
                        type: integer
                    required:
                    - outcome
                    - seconds
                    type: object
                  historyLimit:
                    default: 10
                    description: How many finished XaResolutions of the operator's own to keep.
                    format: int32
                    maximum: 100.0
                    minimum: 1.0
                    type: integer
                  lingerSeconds:
                    default: 60
                    description: A branch that has been prepared for this long gets an XaResolution.
                    format: int32
                    maximum: 2147483647.0
                    minimum: 2.0
                    type: integer
                type: object
              resources:
                description: Of each replica's container. A change restarts the pods one at a time.
                nullable: true
                properties:
                  claims:
                    description: |-
                      Claims lists the names of resources, defined in spec.resourceClaims, that are used by this container.

                      This field depends on the DynamicResourceAllocation feature gate.

                      This field is immutable. It can only be set for containers.
                    items:
                      description: ResourceClaim references one entry in PodSpec.ResourceClaims.
                      properties:
                        name:
                          description: Name must match the name of one entry in pod.spec.resourceClaims of the Pod where this field is used. It makes that resource available inside a container.
                          type: string
                        request:
                          description: Request is the name chosen for a request in the referenced claim. If empty, everything from the claim is made available, otherwise only the result of this request.
                          type: string
                      required:
                      - name
                      type: object
                    type: array
                  limits:
                    additionalProperties:
                      description: "Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.\n\nThe serialization format is:\n\n``` <quantity>        ::= <signedNumber><suffix>\n\n\t(Note that <suffix> may be empty, from the \"\" case in <decimalSI>.)\n\n<digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= \"+\" | \"-\" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei\n\n\t(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)\n\n<decimalSI>       ::= m | \"\" | k | M | G | T | P | E\n\n\t(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)\n\n<decimalExponent> ::= \"e\" <signedNumber> | \"E\" <signedNumber> ```\n\nNo matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.\n\nWhen a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.\n\nBefore serializing, Quantity will be put in \"canonical form\". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:\n\n- No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.\n\nThe sign will be omitted unless the number is negative.\n\nExamples:\n\n- 1.5 will be serialized as \"1500m\" - 1.5Gi will be serialized as \"1536Mi\"\n\nNote that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.\n\nNon-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)\n\nThis format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation."
                      x-kubernetes-int-or-string: true
                    description: 'Limits describes the maximum amount of compute resources allowed. More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/'
                    type: object
                  requests:
                    additionalProperties:
                      description: "Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.\n\nThe serialization format is:\n\n``` <quantity>        ::= <signedNumber><suffix>\n\n\t(Note that <suffix> may be empty, from the \"\" case in <decimalSI>.)\n\n<digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= \"+\" | \"-\" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei\n\n\t(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)\n\n<decimalSI>       ::= m | \"\" | k | M | G | T | P | E\n\n\t(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)\n\n<decimalExponent> ::= \"e\" <signedNumber> | \"E\" <signedNumber> ```\n\nNo matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.\n\nWhen a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.\n\nBefore serializing, Quantity will be put in \"canonical form\". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:\n\n- No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.\n\nThe sign will be omitted unless the number is negative.\n\nExamples:\n\n- 1.5 will be serialized as \"1500m\" - 1.5Gi will be serialized as \"1536Mi\"\n\nNote that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.\n\nNon-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)\n\nThis format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation."
                      x-kubernetes-int-or-string: true
                    description: 'Requests describes the minimum amount of compute resources required. If Requests is omitted for a container, it defaults to Limits if that is explicitly specified, otherwise to an implementation-defined value. Requests cannot exceed Limits. More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/'
                    type: object
                type: object
              restore:
                description: A backup or an Archive to start from. It is used only if the shard has never had data.
                nullable: true
                properties:
                  archive:
                    description: |-
                      An Archive of this namespace that holds a shard of this name. All Shards that name it get
                      the same instant.
                    maxLength: 52
                    minLength: 1
                    nullable: true
                    type: string
                  besideOthers:
                    description: |-
                      Restores it though other Shards of the archive are not restored with it. It then lacks its
                      part of every later transaction with them.
                    nullable: true
                    type: boolean
                  claimName:
                    description: The PersistentVolumeClaim that holds the backup.
                    maxLength: 253
                    minLength: 1
                    nullable: true
                    type: string
                  path:
                    description: The file that `xashard backup` wrote, from the root of that volume.
                    maxLength: 4096
                    minLength: 1
                    nullable: true
                    type: string
                  time:
                    description: That instant, such as 2030-01-31T09:30:00Z. The default is the latest in the Archive.
                    format: date-time
                    maxLength: 40
                    nullable: true
                    type: string
                type: object
                x-kubernetes-validations:
                - message: give either claimName and path, or archive and perhaps time
                  rule: 'has(self.archive) ? !has(self.claimName) && !has(self.path) : has(self.claimName) && has(self.path) && !has(self.time)'
              services:
                description: How the Services NAME-rw and NAME-ro are exposed.
                nullable: true
                properties:
                  ro:
                    description: NAME-ro, which leads to those that are not primary.
                    nullable: true
                    properties:
                      annotations:
                        additionalProperties:
                          type: string
                        description: Of the Service, such as those that a cloud's load balancer reads.
                        type: object
                      loadBalancerSourceRanges:
                        description: The only networks that a load balancer lets in, such as 10.0.0.0/8.
                        items:
                          maxLength: 49
                          type: string
                        maxItems: 100
                        nullable: true
                        type: array
                      type:
                        default: ClusterIP
                        description: Add the name or address that clients then use to spec.certificateNames.
                        enum:
                        - ClusterIP
                        - NodePort
                        - LoadBalancer
                        type: string
                    type: object
                  rw:
                    description: NAME-rw, which leads to every replica that serves.
                    nullable: true
                    properties:
                      annotations:
                        additionalProperties:
                          type: string
                        description: Of the Service, such as those that a cloud's load balancer reads.
                        type: object
                      loadBalancerSourceRanges:
                        description: The only networks that a load balancer lets in, such as 10.0.0.0/8.
                        items:
                          maxLength: 49
                          type: string
                        maxItems: 100
                        nullable: true
                        type: array
                      type:
                        default: ClusterIP
                        description: Add the name or address that clients then use to spec.certificateNames.
                        enum:
                        - ClusterIP
                        - NodePort
                        - LoadBalancer
                        type: string
                    type: object
                type: object
              settings:
                default: {}
                description: Flags of `xashard serve`. A change restarts the pods one at a time.
                properties:
                  cacheBytes:
                    description: The size of the engines' read cache.
                    format: int64
                    maximum: 1099511627776.0
                    minimum: 1048576.0
                    nullable: true
                    type: integer
                  decisionRetentionSeconds:
                    description: How long the decision of a finished transaction is kept.
                    format: int64
                    maximum: 4294967295.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  memtableBytes:
                    description: How much recent data to hold in memory before a checkpoint.
                    format: int64
                    maximum: 1099511627776.0
                    minimum: 1024.0
                    nullable: true
                    type: integer
                  reserveBytes:
                    description: New writes are refused when less disk than this is free.
                    format: int64
                    maximum: 1.152921504606847e18
                    minimum: 0.0
                    nullable: true
                    type: integer
                  retainSegments:
                    description: How many segments to keep behind the last checkpoint.
                    format: int64
                    maximum: 65535.0
                    minimum: 0.0
                    nullable: true
                    type: integer
                  segmentBytes:
                    description: The size of a binlog segment.
                    format: int64
                    maximum: 1073741824.0
                    minimum: 1024.0
                    nullable: true
                    type: integer
                type: object
              storage:
                description: The volume of each replica.
                properties:
                  size:
                    description: Such as 10Gi. It can grow if the storage class allows that, and go back to what the volumes have.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: give a size such as 10Gi
                      rule: isQuantity(self) && quantity(self).isGreaterThan(quantity('0'))
                  storageClassName:
                    description: The default is the cluster's default class. It can change until a volume has it.
                    maxLength: 253
                    nullable: true
                    type: string
                  whenDeleted:
                    default: Retain
                    description: |-
                      What becomes of the volumes when the Shard is deleted. A new Shard of the same name takes
                      retained volumes over.
                    enum:
                    - Retain
                    - Delete
                    type: string
                required:
                - size
                type: object
              weight:
                default: 1
                description: Its share of the sharded tables' slots, beside the other Shards' weights. 0 drains it.
                format: int32
                maximum: 1024.0
                minimum: 0.0
                type: integer
            required:
            - storage
            type: object
          status:
            description: The shard as the operator last saw it.
            nullable: true
            properties:
              conditions:
                description: |-
                  Available: a primary serves. Ready: all replicas are healthy and match the spec; if they
                  do not, the message says what is being waited for. Upgradable: spec.level could raise the shard.
                  Balanced, if there is a sharded table: it owns its share of the slots.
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
              defaultImage:
                description: The operator's image when it first saw this Shard. Upgrading the operator does not change it.
                type: string
              election:
                description: The last election that the operator saw.
                nullable: true
                properties:
                  lastEvent:
                    description: The winner's last event at that time. It inherited the branches prepared up to there.
                    format: int64
                    type: integer
                  term:
                    description: Its Raft term.
                    format: int64
                    type: integer
                  time:
                    description: When the operator saw the result.
                    format: date-time
                    type: string
                  winner:
                    description: The pod that won.
                    type: string
                required:
                - lastEvent
                - term
                - time
                - winner
                type: object
              formerUids:
                description: The uids from before each recovery. A replica that returns with one of them is wiped.
                items:
                  type: string
                type: array
              level:
                description: Which formats the shard stores and sends. It never goes down.
                format: int32
                nullable: true
                type: integer
              observedGeneration:
                description: The generation of the spec that this status is about.
                format: int64
                nullable: true
                type: integer
              preparedBranches:
                description: Branches that have been prepared for two seconds or more.
                format: int64
                type: integer
              primary:
                description: The pod that is primary.
                nullable: true
                type: string
              readyReplicas:
                description: How many of them vote and follow the primary.
                format: int32
                type: integer
              replicas:
                description: How many pods there are.
                format: int32
                type: integer
              selector:
                description: Selects the pods.
                type: string
              slots:
                description: How many of the 1,024 slots it owns, if there is a sharded table.
                format: int32
                nullable: true
                type: integer
              supportedLevels:
                description: What the images that lately ran this shard support. No pod is given one that is too old.
                items:
                  properties:
                    image:
                      description: As a pod named it.
                      type: string
                    level:
                      description: The highest level that its program supports.
                      format: int32
                      type: integer
                  required:
                  - image
                  - level
                  type: object
                type: array
              tls:
                description: Whether TLS and tokens are on. It is the same for all Shards of a namespace, and never changes.
                type: boolean
              uid:
                description: Names the shard's data. Once it is set, the shard is never initialised again.
                nullable: true
                type: string
              volumes:
                description: What the replicas' volumes have, once there is one. spec.storage cannot go back on it.
                nullable: true
                properties:
                  size:
                    description: The largest size that a claim has asked for and got.
                    maxLength: 32
                    type: string
                  storageClassName:
                    description: The class of that claim.
                    maxLength: 253
                    type: string
                required:
                - size
                - storageClassName
                type: object
            required:
            - conditions
            - defaultImage
            - preparedBranches
            - readyReplicas
            - replicas
            - selector
            - tls
            type: object
        required:
        - spec
        title: Shard
        type: object
        x-kubernetes-validations:
        - message: 'the name is too long for the labels of its pods: use at most 52 characters'
          rule: size(self.metadata.name) <= 52
        - message: 'the name is also a Service''s: start it with a letter, and use no dots'
          rule: self.metadata.name.matches('^[a-z][a-z0-9-]*$')
        - message: a name that ends in -rw or -ro would clash with another Shard's Service
          rule: '!self.metadata.name.matches(''-r[ow]$'')'
        - fieldPath: .spec.storage.size
          message: 'a volume cannot shrink: restore a backup into a smaller Shard'
          rule: '!isQuantity(self.spec.storage.size) || !quantity(self.spec.storage.size).isLessThan(quantity(oldSelf.spec.storage.size)) || (oldSelf.?status.?volumes.hasValue() ? !quantity(self.spec.storage.size).isLessThan(quantity(oldSelf.status.volumes.size)) : !oldSelf.?status.?uid.hasValue())'
        - fieldPath: .spec.storage.storageClassName
          message: 'storageClassName cannot change once a volume has it: restore a backup into a new Shard'
          rule: '(has(self.spec.storage.storageClassName) == has(oldSelf.spec.storage.storageClassName) && (!has(self.spec.storage.storageClassName) || self.spec.storage.storageClassName == oldSelf.spec.storage.storageClassName)) || (oldSelf.?status.?volumes.hasValue() ? has(oldSelf.spec.storage.storageClassName) && oldSelf.spec.storage.storageClassName != oldSelf.status.volumes.storageClassName : !oldSelf.?status.?uid.hasValue())'
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.replicas
        statusReplicasPath: .status.replicas
      status: {}
