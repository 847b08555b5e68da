apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "dirpath.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "dirpath.labels" . | nindent 4 }}
{{ include "dirpath.role" (dict "root" . "purpose" "clusters" "namespace" .Values.watchNamespace) }}
rules:
  # It patches a cluster only to remove an accept-loss annotation that it has carried out.
  - { apiGroups: [storage.dirpath.dev], resources: [dirpathclusters], verbs: [list, watch, patch] }
  - { apiGroups: [storage.dirpath.dev], resources: [mdspools, osdpools], verbs: [list, watch] }
  - { apiGroups: [storage.dirpath.dev], resources: [dirpathclusters/status, mdspools/status, osdpools/status], verbs: [patch] }
  - { apiGroups: [storage.dirpath.dev], resources: [mappingtables], verbs: [get, create, update] }
  - { apiGroups: [apps], resources: [statefulsets], verbs: [get, list, watch, create, patch, delete] }
  - { apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [get, list, watch, create, patch] }
  - { apiGroups: [""], resources: [services], verbs: [get, list, watch, create, patch, delete] }
  - { apiGroups: [""], resources: [pods], verbs: [list, watch, delete] }
  - { apiGroups: [""], resources: [persistentvolumeclaims], verbs: [list, watch, patch, delete] }
  # It deletes no Secret, but some clusters ask for that right of whoever changes an object's owners.
  - { apiGroups: [""], resources: [secrets], verbs: [get, create, patch, delete] }
  # Only Events say why a claim or a pod is stuck.
  - { apiGroups: [""], resources: [events], verbs: [create, list] }
{{ include "dirpath.role" (dict "root" . "purpose" "zones" "namespace" "") }}
rules:
  # These tell where servers are, and which have lost their node.
  - { apiGroups: [""], resources: [nodes, persistentvolumes], verbs: [get, list, watch] }
{{ include "dirpath.role" (dict "root" . "purpose" "election" "namespace" .Release.Namespace) }}
rules:
  - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create] }
  - { apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [dirpath-operator], verbs: [get, update] }
