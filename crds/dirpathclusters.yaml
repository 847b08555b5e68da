# Written by scripts/generate.ts from the schemas in operator/api. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: dirpathclusters.storage.dirpath.dev
spec:
  group: storage.dirpath.dev
  scope: Namespaced
  names:
    kind: DirPathCluster
    plural: dirpathclusters
    singular: dirpathcluster
    categories:
      - dirpath
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Copies
          type: integer
          jsonPath: .spec.copies
          priority: 0
        - name: Servers
          type: integer
          jsonPath: .status.replicas
          priority: 0
        - name: Up
          type: integer
          jsonPath: .status.readyReplicas
          priority: 0
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
          priority: 0
        - name: Status
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
          priority: 0
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
          priority: 0
        - name: Message
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].message
          priority: 1
      schema:
        openAPIV3Schema:
          type: object
          properties:
            spec:
              default: {}
              type: object
              properties:
                copies:
                  default: 3
                  description: How many copies of everything to keep.
                  type: integer
                  minimum: 1
                  maximum: 5
                minCopies:
                  description: A slot with fewer in-sync copies refuses writes. The default is copies - 1, and at least 1.
                  type: integer
                  minimum: 1
                  maximum: 5
                slots:
                  description: How many slots each tier is cut into. A slot is the unit that moves.
                  default: {}
                  type: object
                  properties:
                    mds:
                      default: 1024
                      description: Slots of the metadata tier.
                      type: integer
                      minimum: 1
                      maximum: 4096
                    osd:
                      default: 1024
                      description: Slots of the data tier.
                      type: integer
                      minimum: 1
                      maximum: 4096
                  x-kubernetes-validations:
                    - rule: self == oldSelf
                      message: is immutable; for other slots, restore a backup into a new cluster
                index:
                  description: The servers that hold the directory tree.
                  default: {}
                  type: object
                  properties:
                    replicas:
                      description: How many servers. The default is copies; more only stand by.
                      type: integer
                      minimum: 1
                      maximum: 16
                    reserveBytes:
                      description: With less than this free, a disk counts as full.
                      type: integer
                      minimum: 0
                    resources:
                      description: Compute resources of each server. The default requests 50m and 320Mi. Kubernetes only.
                      default:
                        requests:
                          cpu: 50m
                          memory: 320Mi
                      type: object
                      properties:
                        requests:
                          description: What the scheduler sets aside.
                          type: object
                          properties:
                            cpu:
                              description: Processor time, such as 500m.
                              x-kubernetes-int-or-string: true
                              pattern: ^[0-9]+(\.[0-9]+)?(m|k|[MGTP]|[KMGTP]i)?$
                              minimum: 0
                            memory:
                              description: Memory, such as 1Gi.
                              x-kubernetes-int-or-string: true
                              pattern: ^[0-9]+(\.[0-9]+)?(m|k|[MGTP]|[KMGTP]i)?$
                              minimum: 0
                        limits:
                          description: The most that a server may use.
                          type: object
                          properties:
                            cpu:
                              description: Processor time, such as 500m.
                              x-kubernetes-int-or-string: true
                              pattern: ^[0-9]+(\.[0-9]+)?(m|k|[MGTP]|[KMGTP]i)?$
                              minimum: 0
                            memory:
                              description: Memory, such as 1Gi.
                              x-kubernetes-int-or-string: true
                              pattern: ^[0-9]+(\.[0-9]+)?(m|k|[MGTP]|[KMGTP]i)?$
                              minimum: 0
                    storage:
                      description: The volume of each server. Kubernetes only.
                      default: {}
                      type: object
                      properties:
                        size:
                          default: 10Gi
                          description: The size that each claim asks for. Raising it expands the claims, if their class allows that. It cannot be lowered.
                          x-kubernetes-int-or-string: true
                          pattern: ^[0-9]+(\.[0-9]+)?(m|k|[MGTP]|[KMGTP]i)?$
                          minimum: 0
                          x-kubernetes-validations:
                            - rule: "!(type(self) == int ? quantity('0').add(int(self)) : quantity(self)).isLessThan((type(oldSelf) == int ? quantity('0').add(int(oldSelf)) : quantity(oldSelf)))"
                              message: cannot be lowered; add a pool with such volumes and delete the old one; for the index, restore a backup into a new cluster
                        storageClassName:
                          description: Without it, the Kubernetes cluster's default class is used.
                          type: string
                          minLength: 1
                          maxLength: 253
                          x-kubernetes-validations:
                            - rule: self == oldSelf
                              message: is immutable; add a pool with such volumes and delete the old one; for the index, restore a backup into a new cluster
                      x-kubernetes-validations:
                        - rule: has(self.storageClassName) == has(oldSelf.storageClassName)
                          fieldPath: .storageClassName
                          message: is immutable; add a pool with such volumes and delete the old one; for the index, restore a backup into a new cluster
                    scheduling:
                      description: Where the pods may run. Kubernetes only.
                      type: object
                      properties:
                        nodeSelector:
                          description: Labels that a node must have.
                          type: object
                          additionalProperties:
                            type: string
                            maxLength: 253
                        tolerations:
                          description: Taints that the pods tolerate.
                          maxItems: 64
                          type: array
                          items:
                            type: object
                            properties:
                              key:
                                description: The key of the taint.
                                type: string
                                maxLength: 253
                              operator:
                                description: Whether the value must match.
                                type: string
                                enum:
                                  - Equal
                                  - Exists
                              value:
                                description: The value of the taint.
                                type: string
                                maxLength: 253
                              effect:
                                description: The effect of the taint.
                                type: string
                                enum:
                                  - NoSchedule
                                  - PreferNoSchedule
                                  - NoExecute
                              tolerationSeconds:
                                description: How long a NoExecute taint is tolerated.
                                type: integer
                        priorityClassName:
                          description: The priority class of the pods.
                          type: string
                          maxLength: 253
                consistency:
                  default: close-to-open
                  description: What clients may cache, and so when they see each other's writes. It can be changed at any time.
                  type: string
                  enum:
                    - timeout
                    - close-to-open
                    - single-writer
                    - strict
                balancer:
                  description: How load and stored data are evened out.
                  default: {}
                  type: object
                  properties:
                    mode:
                      default: Active
                      description: Whether it acts, only records in Events what it would do, or does neither.
                      type: string
                      enum:
                        - Active
                        - Recommend
                        - Paused
                    tolerancePercent:
                      default: 20
                      description: An MDS is overloaded this far above its share of the load.
                      type: integer
                      minimum: 1
                      maximum: 1000
                    minRequestsPerSecond:
                      default: 500
                      description: An MDS with less load than this is not overloaded. A quarter of it counts while its requests queue.
                      type: integer
                      minimum: 1
                    queueDelayMs:
                      default: 500
                      description: An MDS whose requests wait longer than this is swamped, and is relieved sooner.
                      type: integer
                      minimum: 1
                    sustainSeconds:
                      default: 10
                      description: How long an overload must last before slots are moved.
                      type: integer
                      minimum: 1
                      maximum: 60
                    cooldownSeconds:
                      default: 300
                      description: How long a slot that was moved, or a directory that was split, stays so.
                      type: integer
                      minimum: 0
                    movesPerRound:
                      default: 128
                      description: The most slots that one round moves or hands over.
                      type: integer
                      minimum: 1
                      maximum: 128
                    bytesPerRound:
                      default: 1073741824
                      description: The most that one round copies, unless a single slot is larger.
                      type: integer
                      minimum: 1
                    fullPercent:
                      default: 85
                      description: A member that holds more of its capacity than this sheds slots.
                      type: integer
                      minimum: 10
                      maximum: 100
                    readers:
                      description: Extra servers for directories that are read a lot.
                      default: {}
                      type: object
                      properties:
                        max:
                          default: 8
                          description: The most readers of one directory. 0 turns readers off.
                          type: integer
                          minimum: 0
                          maximum: 64
                        readsPerSecond:
                          default: 500
                          description: A directory that is read less than this gets no readers.
                          type: integer
                          minimum: 1
                        writeBudget:
                          default: 200
                          description: The most recalls per second that all readers may cost together.
                          type: integer
                          minimum: 0
                        stalenessMs:
                          default: 0
                          description: How far behind a reader may be. With 0 it misses no write.
                          type: integer
                          minimum: 0
                          maximum: 1000
                    shards:
                      description: When a directory is spread over several servers.
                      default: {}
                      type: object
                      properties:
                        maxEntries:
                          default: 8192
                          description: A larger shard is split. Neighbours merge below a quarter of this.
                          type: integer
                          minimum: 4
                        writesPerSecond:
                          default: 500
                          description: A directory that is written less than this is split only by size.
                          type: integer
                          minimum: 1
                pins:
                  description: Subtrees that one pool serves. The nearest pin above a directory decides.
                  maxItems: 32
                  type: array
                  items:
                    type: object
                    properties:
                      path:
                        type: string
                        maxLength: 4095
                        pattern: ^(\/[^/]+)+\/?$
                        description: The top of the subtree.
                      pool:
                        type: string
                        maxLength: 40
                        pattern: ^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$
                        description: The name of an MdsPool of this cluster.
                    required:
                      - path
                      - pool
                security:
                  description: Encryption, and the rotation of keys.
                  default: {}
                  type: object
                  properties:
                    tls:
                      description: Mutual TLS between servers, the operator and clients. It can be changed at any time.
                      default: {}
                      type: object
                      properties:
                        enabled:
                          description: The default is true, except in local mode without a secretName.
                          type: boolean
                        secretName:
                          description: A Secret with the servers' tls.crt, tls.key and ca.crt. Without it, the operator issues them.
                          type: string
                          maxLength: 253
                          pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        clientSecretName:
                          description: The same for callers. It is copied into every connection file. The default is secretName.
                          type: string
                          maxLength: 253
                          pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                      x-kubernetes-validations:
                        - rule: "!has(self.clientSecretName) || has(self.secretName)"
                          fieldPath: .clientSecretName
                          message: needs secretName
                    rotatedAt:
                      description: Change this text to replace the cluster key, and the certificates that the operator issued.
                      type: string
                      maxLength: 64
                    overlapSeconds:
                      default: 86400
                      description: For how long servers still accept what has been replaced, so that clients can get the new.
                      type: integer
                      minimum: 0
                      maximum: 31536000
                history:
                  description: Reading the file system as it was at an earlier time.
                  default: {}
                  type: object
                  properties:
                    windowSeconds:
                      default: 0
                      description: How far back `--at` reaches. With 0, no history is kept.
                      type: integer
                      minimum: 0
                      maximum: 31622400
                checkpoints:
                  description: Images of the index and the metadata, stored on the OSDs.
                  default: {}
                  type: object
                  properties:
                    intervalSeconds:
                      default: 0
                      description: The time from one checkpoint to the next. With 0, they are taken on demand only.
                      type: integer
                      minimum: 0
                      maximum: 31622400
                    keep:
                      default: 3
                      description: How many are kept, with the chunks that they refer to.
                      type: integer
                      minimum: 1
                      maximum: 32
                repairAfterSeconds:
                  default: 300
                  description: How long to wait for a member's return before its copies are rebuilt elsewhere.
                  type: integer
                  minimum: 0
                replaceLostServers:
                  description: Whether a server on a lost node is replaced, and its claim deleted, once its copies have been rebuilt. The default is true. Kubernetes only.
                  type: boolean
                replaceAfterSeconds:
                  description: How long its node must have been missing or not ready for that. The default is 600. Kubernetes only.
                  type: integer
                  minimum: 0
                waitForFreeNode:
                  description: Whether a server waits rather than put all servers of its tier on one node of several. The default is true. Kubernetes only.
                  type: boolean
                moveBytesPerSecond:
                  default: 67108864
                  description: The most that one server sends for moves and repairs.
                  type: integer
                  minimum: 1024
                logLevel:
                  default: info
                  description: The log level of the servers.
                  type: string
                  enum:
                    - debug
                    - info
                    - warn
                    - error
                restartedAt:
                  description: Change this text to restart all servers, one at a time.
                  type: string
                  maxLength: 64
                maxFeatureLevel:
                  description: The feature level is not raised above this, so that a downgrade stays possible. It never lowers the level.
                  type: integer
                  minimum: 1
                image:
                  description: The default is the operator's own image. Kubernetes only.
                  type: string
                  minLength: 1
                  maxLength: 512
                imagePullSecrets:
                  description: Credentials for pulling the image. Kubernetes only.
                  maxItems: 16
                  type: array
                  items:
                    type: object
                    properties:
                      name:
                        type: string
                        minLength: 1
                        maxLength: 253
                        description: The name of a Secret.
                    required:
                      - name
                deletionPolicy:
                  default: Retain
                  description: Whether deleting the cluster keeps its volume claims and its key. Kubernetes only.
                  type: string
                  enum:
                    - Retain
                    - Delete
              description: What the cluster should be.
              x-kubernetes-validations:
                - rule: "!has(self.minCopies) || self.minCopies <= self.copies"
                  fieldPath: .minCopies
                  message: must not be more than copies
            status:
              description: What the operator last saw.
              type: object
              properties:
                observedGeneration:
                  type: integer
                  description: The generation of the spec that this status describes.
                replicas:
                  type: integer
                  description: How many servers exist, draining ones and spares included.
                readyReplicas:
                  type: integer
                  description: How many of them answer the operator.
                selector:
                  type: string
                  description: The label selector of their pods.
                keys:
                  description: A fingerprint of the cluster key and certificates in use. Clusters only.
                  type: string
                featureLevel:
                  description: The feature level. A release that lacks it cannot run the servers. Clusters only.
                  type: integer
                conditions:
                  type: array
                  items:
                    type: object
                    properties:
                      type:
                        type: string
                        description: What the condition is about.
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                        description: Whether it holds.
                      reason:
                        type: string
                        description: The cause, in one word.
                      message:
                        type: string
                        description: The cause and the remedy.
                      observedGeneration:
                        type: integer
                        description: The generation of the spec that it was judged against.
                      lastTransitionTime:
                        type: string
                        description: When `status` last changed.
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - observedGeneration
                      - lastTransitionTime
                  description: A pool has only Ready, which covers its whole tier.
              required:
                - observedGeneration
                - replicas
                - readyReplicas
                - selector
                - conditions
          description: One file system. It needs at least one MdsPool and one OsdPool.
          x-kubernetes-validations:
            - rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$')
              message: metadata.name must be at most 40 lower-case letters, digits and inner hyphens, starting with a letter
