apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "dirpath.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "dirpath.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{- include "dirpath.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "dirpath.labels" . | nindent 8 }}
    spec:
      serviceAccountName: {{ include "dirpath.name" . }}
      enableServiceLinks: false
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations:
        {{- range .Values.tolerations }}
        - {{ toJson . }}
        {{- end }}
        # Without these a replica would be replaced only 5 minutes after its node was given up.
        - { key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 5 }
        - { key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 5 }
      priorityClassName: {{ .Values.priorityClassName | quote }}
      securityContext:
        runAsNonRoot: true
        {{- if not .Values.userFromPlatform }}
        runAsUser: 65532
        runAsGroup: 65532
        {{- end }}
        seccompProfile: { type: RuntimeDefault }
      # Unlike spread constraints, these also count on nodes that have no zone label.
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            {{- range $key, $weight := dict "kubernetes.io/hostname" 100 "topology.kubernetes.io/zone" 40 }}
            - weight: {{ $weight }}
              podAffinityTerm:
                topologyKey: {{ $key }}
                labelSelector:
                  matchLabels: {{- include "dirpath.selector" $ | nindent 20 }}
            {{- end }}
      containers:
        - name: operator
          image: {{ include "dirpath.image" . | quote }}
          args:
            - operator
            - --image={{ include "dirpath.image" . }}
            - --http=[$(POD_IP)]:7401
            - --log-level={{ .Values.logLevel }}
            {{- if .Values.csi.enabled }}
            - --provision
            {{- end }}
            {{- if .Values.userFromPlatform }}
            - --user-from-platform
            {{- end }}
            {{- with .Values.watchNamespace }}
            - --watch-namespace={{ . }}
            {{- end }}
          env:
            - name: POD_IP
              valueFrom: { fieldRef: { fieldPath: status.podIP } }
          ports:
            - { name: http, containerPort: 7401 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            timeoutSeconds: 5
          resources: {{ toJson .Values.resources }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
{{- if gt (int .Values.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "dirpath.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "dirpath.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "dirpath.selector" . | nindent 6 }}
{{- end }}
