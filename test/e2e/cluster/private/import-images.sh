#!/usr/bin/env bash
# Gives the private engine the images that it cannot pull: a node for kind, busybox, and a stand-in
# for the Dockerfile's base. seed.ts sets the variables, and puts the engine's `docker` on the PATH.
set -euo pipefail
: "${ROOTS:?}" "${STAGE:?}" "${ETCD:?}" "${NODE:?}" "${NPM_CACHE:?}" "${NODE_IMAGE:?}" "${POD_IMAGE:?}"
files=$(dirname "$(realpath "${BASH_SOURCE[0]}")")/node
system=$ROOTS/system
kubernetes=$ROOTS/kubernetes/bin
version=$("$kubernetes/kubeadm" version --output=short)
path='ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin'

# The names that kubeadm gives to the images that match a pattern.
images_like() {
  "$kubernetes/kubeadm" config images list --kubernetes-version="$version" | grep -E "/($1):"
}

# Starts an image's root with busybox, the C library, and the given programs.
stage() {
  local root=$STAGE/$1 applet
  shift
  mkdir -p "$root"/{bin,etc,usr/local/bin}
  mkdir -m 1777 "$root/tmp"
  cp "$system/bin/busybox" "$root/bin/"
  for applet in $("$root/bin/busybox" --list); do
    [[ $applet == busybox ]] || ln -s busybox "$root/bin/$applet"
  done
  (($#)) || return 0
  cp "$@" "$root/usr/local/bin/"
  # conda-forge's programs need the loader, although ldd calls them static.
  copy_with_libraries "$root" /usr/bin/getconf
}

# Copies a file of the system's root into an image's, with the libraries that it loads.
copy_with_libraries() {
  local file
  for file in "$2" $(chroot "$system" ldd "$2" | grep -oP '/\S+(?= \(0x)'); do
    install -D "$system$(chroot "$system" realpath "$file")" "$1$file"
  done
}

# Takes the name of a staged root, an instruction of a Dockerfile, and the image's names.
import() {
  local id name
  id=$(tar -C "$STAGE/$1" -c . | docker import --change "$path" --change "$2" -)
  for name in "${@:3}"; do docker tag "$id" "$name"; done
}

import_node() {
  local node=$STAGE/node control pause proxy name unit
  mapfile -t control < <(images_like 'etcd|kube-apiserver|kube-controller-manager|kube-scheduler')
  pause=$(images_like pause)
  proxy=$(images_like kube-proxy)

  stage busybox
  import busybox 'CMD ["sh"]' "$POD_IMAGE"
  import busybox 'ENTRYPOINT ["/bin/sleep", "inf"]' "$pause"
  stage control "$ETCD" "$kubernetes"/kube-{apiserver,controller-manager,scheduler}
  import control 'CMD ["sh"]' "${control[@]}"
  stage proxy "$kubernetes/kube-proxy"
  copy_with_libraries "$STAGE/proxy" /usr/sbin/xtables-nft-multi
  (cd "$system" && cp -a --parents etc/protocols usr/lib/*/xtables usr/lib/*/libm.so.6 "$STAGE/proxy")
  for name in {iptables,ip6tables}{,-save,-restore}; do ln -s xtables-nft-multi "$STAGE/proxy/usr/sbin/$name"; done
  import proxy 'CMD ["sh"]' "$proxy"

  local units=$node/etc/systemd/system
  cp -a "$system" "$node"
  # The engine's programs stay out, and so do the services that Debian's packages enable.
  rm -rf "$node"/usr/{bin,sbin}/docker* "$units"/*.wants
  mkdir -p "$node"/{kind/{images,manifests},etc/{containerd,kubernetes/manifests}} "$units/multi-user.target.wants"
  docker save --output="$node/kind/images/control-plane.tar" "${control[@]}"
  docker save --output="$node/kind/images/every-node.tar" "$pause" "$proxy"
  docker rmi "${control[@]}" "$pause" "$proxy" >/dev/null
  printf %s "$version" >"$node/kind/version"
  cp "$files/default-storage.yaml" "$node/kind/manifests/"
  cp "$kubernetes"/{kubeadm,kubectl,kubelet} "$node/usr/bin/"
  install -m 755 "$files/entrypoint.sh" "$node/usr/local/bin/"
  sed "s|PAUSE_IMAGE|$pause|" "$files/containerd.toml" >"$node/etc/containerd/config.toml"
  cp "$files/journald.conf" "$node/etc/systemd/"
  cp "$files"/*.service "$units/"
  ln -s ../{containerd,kubelet}.service "$units/multi-user.target.wants/"
  for unit in $(grep -v '^#' "$files/masked-units"); do ln -sf /dev/null "$units/$unit"; done
  import node 'ENTRYPOINT ["/usr/local/bin/entrypoint.sh"]' "$NODE_IMAGE"
}

# Debian with Node 24 and this machine's npm, which installs from a cache and asks no registry.
import_base() {
  local base=$STAGE/base name
  cp -a "$ROOTS/slim" "$base"
  mkdir -p "$base/usr/local/lib/node_modules" "$base/root/.npm"
  cp -L "$NODE" "$base/usr/local/bin/node"
  cp -rL "$(dirname "$(realpath "$(command -v npm)")")/.." "$base/usr/local/lib/node_modules/npm"
  for name in npm npx; do ln -s "../lib/node_modules/npm/bin/$name-cli.js" "$base/usr/local/bin/$name"; done
  mv "$NPM_CACHE/_cacache" "$base/root/.npm/"
  # The cache's keys are addresses in the registry that filled it.
  printf '%s\n' "registry=$(npm config get registry)" offline=true audit=false fund=false \
    update-notifier=false >"$base/root/.npmrc"
  import base 'CMD ["node"]' node:24-slim
}

import_node
import_base
