# Written by scripts/generate.ts from the schemas in operator/api. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: osdpools.storage.dirpath.dev
spec:
  group: storage.dirpath.dev
  scope: Namespaced
  names:
    kind: OsdPool
    plural: osdpools
    singular: osdpool
    categories:
      - dirpath
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
        scale:
          specReplicasPath: .spec.replicas
          statusReplicasPath: .status.replicas
          labelSelectorPath: .status.selector
      additionalPrinterColumns:
        - name: Cluster
          type: string
          jsonPath: .spec.clusterRef.name
          priority: 0
        - name: Wanted
          type: integer
          jsonPath: .spec.replicas
          priority: 0
        - name: Up
          type: integer
          jsonPath: .status.readyReplicas
          priority: 0
        - name: Weight
          type: integer
          jsonPath: .spec.weight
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
              type: object
              properties:
                clusterRef:
                  type: object
                  properties:
                    name:
                      type: string
                      maxLength: 40
                      pattern: ^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$
                      description: The name of a DirPathCluster in the same namespace.
                  required:
                    - name
                  description: The cluster that the pool serves.
                  x-kubernetes-validations:
                    - rule: self == oldSelf
                      message: is immutable; add a pool to the other cluster, and delete this one
                replicas:
                  type: integer
                  minimum: 0
                  maximum: 256
                  description: How many servers. One is removed only after it has drained.
                weight:
                  default: 1
                  description: Each server's share of slots follows its weight.
                  type: integer
                  minimum: 1
                  maximum: 1000
                capacity:
                  description: How much each server should hold at most, over all its copies. It steers moves, and refuses no write.
                  type: object
                  properties:
                    entries:
                      description: Directory entries or chunks. The default is no limit.
                      type: integer
                      minimum: 1
                    bytes:
                      description: The default is the size of the volume, less its reserve.
                      type: integer
                      minimum: 1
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
              required:
                - clusterRef
                - replicas
              description: What the pool should be.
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
          required:
            - spec
          description: Object servers with the same settings. They hold the chunks of larger files.
          x-kubernetes-validations:
            - rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$')
              message: metadata.name must be at most 40 lower-case letters, digits and inner hyphens, starting with a letter
