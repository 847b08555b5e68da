{{- if .Values.networkPolicy.enabled }}
{{- $policy := .Values.networkPolicy }}
{{- if and .Values.csi.enabled (not $policy.nodeCidrs) (not $policy.cilium) }}
{{- fail "networkPolicy.nodeCidrs is empty, so volumes could not reach their servers; list the nodes' address ranges, or set networkPolicy.cilium=true on Cilium, or csi.enabled=false" }}
{{- end }}
{{- range $policy.namespaces | default (list (.Values.watchNamespace | default .Release.Namespace)) }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "dirpath.name" $ }}-servers
  namespace: {{ . | quote }}
  labels: {{- include "dirpath.labels" $ | nindent 4 }}
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: dirpath }
    matchExpressions: [{ key: storage.dirpath.dev/role, operator: Exists }]
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 7400 }]
      from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: dirpath }
            matchExpressions: [{ key: storage.dirpath.dev/role, operator: Exists }]
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: {{ $.Release.Namespace | quote }} }
          podSelector:
            matchLabels: {{- include "dirpath.selector" $ | nindent 14 }}
        {{- range $policy.clients }}
        - {{ toJson . }}
        {{- end }}
        {{- range $policy.nodeCidrs }}
        - ipBlock: { cidr: {{ . | quote }} }
        {{- end }}
    {{- /* A rule whose list is empty would let everyone in. */}}
    {{- with $policy.monitoring }}
    - ports: [{ port: 7401 }]
      from: {{ toJson . }}
    {{- end }}
{{- if $policy.cilium }}
---
# Cilium knows a node by an identity, which no ipBlock matches. It admits what either policy allows.
apiVersion: cilium.io/v2
kind: CiliumNetworkPolicy
metadata:
  name: {{ include "dirpath.name" $ }}-nodes
  namespace: {{ . | quote }}
  labels: {{- include "dirpath.labels" $ | nindent 4 }}
spec:
  endpointSelector:
    matchLabels: { app.kubernetes.io/name: dirpath }
    matchExpressions: [{ key: storage.dirpath.dev/role, operator: Exists }]
  ingress:
    - fromEntities: [host, remote-node]
      toPorts:
        - ports: [{ port: "7400", protocol: TCP }]
{{- end }}
{{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "dirpath.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "dirpath.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "dirpath.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  {{- with $policy.monitoring }}
  ingress:
    - ports: [{ port: 7401 }]
      from: {{ toJson . }}
  {{- end }}
{{- end }}
