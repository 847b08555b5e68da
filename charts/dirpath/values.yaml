# The operator runs this image, and so do the servers of every cluster that names none.
image:
  repository: dirpath
  # The default is the chart's appVersion.
  tag: ""
# For the operator and the CSI plugin, each in its own namespace. Servers take theirs from their cluster's spec.
imagePullSecrets: []

# One leads. Failover waits while none does, so keep a standby.
replicas: 2

# Serve only this namespace, and have rights only there. The default is all namespaces.
watchNamespace: ""

logLevel: info

# For OpenShift: the operator's and the servers' pods name no user id, and get theirs from the platform.
userFromPlatform: false

crds:
  # They are upgraded with the chart, and kept when it is uninstalled.
  install: true

resources:
  requests:
    cpu: 100m
    memory: 512Mi
nodeSelector: {}
tolerations: []
priorityClassName: ""

networkPolicy:
  # Closes the servers and the operator to all but each other and those below.
  enabled: false
  # Those with clusters. The default is watchNamespace, or else the release's.
  namespaces: []
  # Who may use the file system, as the `from` of a NetworkPolicy.
  clients:
    - podSelector:
        matchLabels: { storage.dirpath.dev/client: "true" }
  # Volumes are mounted from the nodes' own network. With csi.enabled, this or `cilium` is required.
  nodeCidrs: []
  # Admits the nodes with a CiliumNetworkPolicy, since Cilium does not match them by address.
  cilium: false
  # Who may reach the HTTP ports, as the `from` of a NetworkPolicy.
  monitoring: []

csi:
  # Volumes for PersistentVolumeClaims. Only one release in a Kubernetes cluster can have them.
  enabled: true
  # The plugin's pods are privileged, so they stay out of the release's namespace. This one must exist.
  namespace: kube-system
  kubeletDir: /var/lib/kubelet
  # A port on every node, for the metrics of the plugin and the mounts. With 0 none is opened.
  metricsPort: 0
  # For the plugin alone. The mounts' processes are outside its pod.
  resources:
    requests:
      cpu: 10m
      memory: 96Mi
  nodeSelector:
    kubernetes.io/os: linux
  tolerations:
    - operator: Exists
  priorityClassName: system-node-critical

monitoring:
  # These two need the Prometheus Operator's CRDs.
  podMonitor: false
  rules: false
  # A ConfigMap that Grafana's dashboard sidecar picks up.
  dashboard: false
  # For all three. Prometheus often selects by one, such as `release: kube-prometheus-stack`.
  labels: {}
  # Where the people on call can read docs/runbook.md. Every alert links to it.
  runbookUrl: docs/runbook.md
  maxBackupAgeHours: 26
  disabledAlerts: []
