# Written by scripts/generate.ts from the schemas in operator/api. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: mappingtables.storage.dirpath.dev
spec:
  group: storage.dirpath.dev
  scope: Namespaced
  names:
    kind: MappingTable
    plural: mappingtables
    singular: mappingtable
    categories:
      - dirpath
  versions:
    - name: v1alpha1
      served: true
      storage: true
      additionalPrinterColumns:
        - name: Tier
          type: string
          jsonPath: .spec.tier
          priority: 0
        - name: Version
          type: integer
          jsonPath: .spec.version
          priority: 0
        - name: Copies
          type: integer
          jsonPath: .spec.copies
          priority: 0
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
          priority: 0
      schema:
        openAPIV3Schema:
          type: object
          properties:
            spec:
              type: object
              properties:
                format:
                  type: number
                  description: The version of this format.
                  enum:
                    - 1
                cluster:
                  type: string
                  maxLength: 512
                  description: The id of the cluster. A server refuses the tables of any other.
                tier:
                  type: string
                  enum:
                    - index
                    - mds
                    - osd
                  description: The tier that this table maps.
                version:
                  type: integer
                  minimum: 1
                  description: Raised with every change.
                copies:
                  type: integer
                  minimum: 1
                  description: How many in-sync copies each slot should have.
                minCopies:
                  type: integer
                  minimum: 1
                  description: A slot with fewer in-sync copies takes no writes.
                moveBytesPerSecond:
                  type: integer
                  minimum: 1
                  description: The most that one server sends to joining copies.
                members:
                  maxItems: 1024
                  type: array
                  items:
                    type: object
                    properties:
                      id:
                        type: string
                        minLength: 1
                        maxLength: 64
                        description: The identity stored on the volume. An empty volume is a new member.
                      name:
                        type: string
                        maxLength: 512
                        description: The pod or local process that runs the member.
                      pool:
                        type: string
                        maxLength: 512
                        description: The pool that the member belongs to.
                      address:
                        type: string
                        maxLength: 512
                        description: HOST:PORT of the wire protocol.
                      metricsUrl:
                        type: string
                        maxLength: 512
                        description: Where the member serves Prometheus metrics.
                      weight:
                        type: number
                        minimum: 0
                        description: Its share of slots is its weight over the sum of all weights.
                      domain:
                        type: string
                        maxLength: 512
                        description: Its failure domain, as ZONE/NODE or NODE. The copies of a slot go to different domains where they can.
                      state:
                        type: string
                        enum:
                          - active
                          - draining
                          - down
                        description: Whether it takes slots, gives them up, or does not answer.
                      downSince:
                        description: When it was declared down, as an RFC 3339 time.
                        type: string
                        maxLength: 512
                      tilt:
                        description: How many slots more than its weight calls for the balancer has given it.
                        type: object
                        properties:
                          copies:
                            type: integer
                            description: Copies.
                          primaries:
                            type: integer
                            description: Primaries.
                        required:
                          - copies
                          - primaries
                      slowAt:
                        description: When the balancer last relieved it for being slow, as an RFC 3339 time.
                        type: string
                        maxLength: 512
                    required:
                      - id
                      - name
                      - pool
                      - address
                      - metricsUrl
                      - weight
                      - domain
                      - state
                  description: The servers of the tier.
                slots:
                  minItems: 1
                  maxItems: 4096
                  type: array
                  items:
                    type: object
                    properties:
                      epoch:
                        type: integer
                        minimum: 1
                        description: Raised with every change to this slot. Copies refuse older epochs.
                      primary:
                        type: string
                        minLength: 1
                        maxLength: 64
                        description: The member that serves the slot.
                      backups:
                        maxItems: 16
                        type: array
                        items:
                          type: string
                          minLength: 1
                          maxLength: 64
                        description: The other in-sync copies. Only these can be promoted.
                      joining:
                        maxItems: 16
                        type: array
                        items:
                          type: string
                          minLength: 1
                          maxLength: 64
                        description: Copies that are being filled.
                      leaving:
                        description: The in-sync copy that is dropped when the move under way is done.
                        type: string
                        minLength: 1
                        maxLength: 64
                      away:
                        description: Members that were taken out, and get their place back if they return in time.
                        maxItems: 16
                        type: array
                        items:
                          type: object
                          properties:
                            member:
                              type: string
                              minLength: 1
                              maxLength: 64
                              description: Its id.
                            since:
                              type: string
                              maxLength: 512
                              description: When, as an RFC 3339 time.
                          required:
                            - member
                            - since
                      acceptLoss:
                        description: In this epoch the primary serves whatever it holds, by explicit order.
                        type: boolean
                      balancedAt:
                        description: When the balancer last moved it, as an RFC 3339 time.
                        type: string
                        maxLength: 512
                    required:
                      - epoch
                      - primary
                      - backups
                      - joining
                  description: Who holds each slot, by slot number.
                consistency:
                  description: What clients may cache. The default is close-to-open.
                  type: string
                  enum:
                    - timeout
                    - close-to-open
                    - single-writer
                    - strict
                readers:
                  description: "The slave table: hot directories and their readers."
                  maxItems: 256
                  type: array
                  items:
                    type: object
                    properties:
                      directory:
                        type: integer
                        minimum: 0
                        description: The id of the directory.
                      members:
                        maxItems: 64
                        type: array
                        items:
                          type: string
                          minLength: 1
                          maxLength: 64
                        description: The members that answer reads of it beside its primaries.
                    required:
                      - directory
                      - members
                readerStalenessMs:
                  description: How far behind a reader may be. The default is not at all.
                  type: integer
                  minimum: 0
                retention:
                  description: What is kept of the past. The default is no history.
                  type: object
                  properties:
                    windowMs:
                      type: integer
                      minimum: 0
                      description: How far back the file system can be read.
                    checkpointIntervalMs:
                      type: integer
                      minimum: 0
                      description: The time between scheduled checkpoints; 0 for none.
                    keptCheckpoints:
                      type: integer
                      minimum: 1
                      description: How many checkpoints are kept.
                  required:
                    - windowMs
                    - checkpointIntervalMs
                    - keptCheckpoints
                pins:
                  description: The subtrees that are kept to certain slots.
                  maxItems: 64
                  type: array
                  items:
                    type: object
                    properties:
                      directory:
                        type: integer
                        minimum: 0
                        description: The id of the directory.
                      pool:
                        type: string
                        maxLength: 512
                        description: The pool whose members lead the slots.
                      slots:
                        minItems: 1
                        maxItems: 4096
                        type: array
                        items:
                          type: integer
                          minimum: 0
                        description: New directories below it go to one of these slots.
                    required:
                      - directory
                      - pool
                      - slots
                featureLevel:
                  description: The feature level that servers and clients may use. The default is 1.
                  type: integer
                  minimum: 1
                requiredLevel:
                  description: The level that servers record on their volumes. It is raised before featureLevel.
                  type: integer
                  minimum: 1
              required:
                - format
                - cluster
                - tier
                - version
                - copies
                - minCopies
                - moveBytesPerSecond
                - members
                - slots
              description: The table, as servers and clients get it.
          required:
            - spec
          description: Which members hold each slot of one tier. Only the operator writes it.
