#!/usr/bin/env bash
# Makes these in the given directory, from Debian's and conda-forge's packages:
#   system/      the root of the private engine, and of a node
#   slim/        the root of the stand-in for node:24-slim
#   kubernetes/  Kubernetes' programs
set -euo pipefail
target=${1:?Usage: build-roots.sh DIRECTORY}

debian=bookworm
kubernetes=1.34.3
engine_packages=docker.io,docker-registry,jq,tini
node_packages=conntrack,containerd,containernetworking-plugins,dbus,iproute2,iptables,mount,netbase
node_packages+=,procps,runc,systemd,systemd-sysv

command -v micromamba >/dev/null || {
  echo "Without a Docker engine, Kubernetes comes from conda-forge: install micromamba." >&2
  exit 1
}

# mmdebstrap mounts /proc and /sys in the new root. In a namespace, no failure leaves them behind.
bootstrap() {
  unshare --mount mmdebstrap --quiet --mode=root --variant=essential --include="$2" \
    --dpkgopt=force-unsafe-io \
    --dpkgopt='path-exclude=/usr/share/doc/*' \
    --dpkgopt='path-exclude=/usr/share/info/*' \
    --dpkgopt='path-exclude=/usr/share/locale/*' \
    --dpkgopt='path-exclude=/usr/share/man/*' \
    "$debian" "$target/$1"
}

bootstrap system "$engine_packages,$node_packages,busybox-static" &
system=$!
bootstrap slim libatomic1,libstdc++6,mount
micromamba create --quiet --yes --no-rc --always-copy --root-prefix "$target/mamba" \
  --prefix "$target/kubernetes" --override-channels --channel conda-forge \
  "kubernetes-server=$kubernetes" "kubernetes-client=$kubernetes"
rm -rf "$target/mamba"
wait "$system"
