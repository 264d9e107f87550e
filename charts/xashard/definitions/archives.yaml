apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: archives.xashard.io
spec:
  group: xashard.io
  names:
    categories:
    - xashard
    kind: Archive
    plural: archives
    singular: archive
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.from
      name: From
      type: string
    - jsonPath: .status.to
      name: To
      type: string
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
        description: Archives all Shards of this namespace, so that they can be restored to one instant. Deleting it leaves the destination as it is.
        properties:
          spec:
            description: Where the archive is, and how much of the past it keeps.
            properties:
              baseEvery:
                default: 24h
                description: The time between base backups, such as 30m, 24h or 7d. A restore replays all changes since one.
                pattern: ^[1-9][0-9]{0,4}[smhd]$
                type: string
              destination:
                description: Only one Archive may write to it.
                properties:
                  claim:
                    description: A folder on a volume.
                    nullable: true
                    properties:
                      name:
                        description: A PersistentVolumeClaim of your own.
                        maxLength: 253
                        minLength: 1
                        type: string
                      path:
                        default: archive
                        description: The folder, from the root of the volume.
                        maxLength: 512
                        pattern: ^\w[-.\w]*(/\w[-.\w]*)*$
                        type: string
                    required:
                    - name
                    type: object
                  s3:
                    description: A bucket of Amazon S3, or of a server with its API.
                    nullable: true
                    properties:
                      caSecretName:
                        description: A Secret whose key ca.crt signed for the server. The default is to trust the public CAs.
                        maxLength: 253
                        minLength: 1
                        nullable: true
                        type: string
                      endpoint:
                        description: The server, such as https://s3.example.com. The default is Amazon's.
                        maxLength: 512
                        nullable: true
                        pattern: ^https?://[^\s@?#]+$
                        type: string
                      region:
                        description: Such as eu-west-1.
                        maxLength: 64
                        nullable: true
                        pattern: ^[-\w]+$
                        type: string
                      secretName:
                        description: The Secret with the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
                        maxLength: 253
                        minLength: 1
                        type: string
                      url:
                        description: s3://BUCKET/PREFIX. The bucket must exist.
                        maxLength: 512
                        pattern: ^s3://[a-z0-9][-.a-z0-9]*(/[-./\w]*)?$
                        type: string
                    required:
                    - secretName
                    - url
                    type: object
                type: object
                x-kubernetes-validations:
                - message: give either s3 or claim
                  rule: has(self.s3) != has(self.claim)
              podTemplate:
                description: |-
                  Merged into the template of the archiver's pod, as a Shard's is. Its container is `xashard`,
                  and runs the operator's image.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              readOnly:
                default: false
                description: Writes and deletes nothing. Set it to restore from an archive that another namespace keeps.
                type: boolean
              retain:
                default: 7d
                description: How far back a restore must be able to go. What only earlier times need is deleted.
                pattern: ^[1-9][0-9]{0,4}[smhd]$
                type: string
            required:
            - destination
            type: object
          status:
            description: The archive as the operator last saw it.
            nullable: true
            properties:
              conditions:
                description: |-
                  Ready: it keeps up with the Shards, or is read-only; if not, the message says why.
                  Restorable: it has a span of time that can be restored.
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
              from:
                description: The start of the latest span that can be restored. A restore or a gap begins a new one.
                nullable: true
                type: string
              observedGeneration:
                description: The generation of the spec that this status is about.
                format: int64
                nullable: true
                type: integer
              restore:
                description: The instant of the Shards whose spec.restore names this Archive.
                nullable: true
                properties:
                  complete:
                    default: false
                    description: Whether they have all been restored at some time, and so may have run on.
                    type: boolean
                  shards:
                    description: The Shards that were given this instant.
                    items:
                      properties:
                        name:
                          type: string
                        uid:
                          description: Of the Kubernetes object.
                          type: string
                      required:
                      - name
                      - uid
                      type: object
                    type: array
                  time:
                    description: It stays as it is while any of these Shards names the Archive.
                    type: string
                required:
                - shards
                - time
                type: object
              to:
                description: Its end. It is brought up to date every ten seconds.
                nullable: true
                type: string
            required:
            - conditions
            type: object
        required:
        - spec
        title: Archive
        type: object
        x-kubernetes-validations:
        - message: 'the name is too long for the labels of its pod: use at most 52 characters'
          rule: size(self.metadata.name) <= 52
    served: true
    storage: true
    subresources:
      status: {}
