#!/usr/bin/env bash
# Builds the named programs pinned in go.mod (all of them by default) unless they are cached,
# and prints the directory that holds them.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")"

declare -A packages=(
  [etcd]=go.etcd.io/etcd/server/v3
  [helm]=helm.sh/helm/v4/cmd/helm
  [kind]=sigs.k8s.io/kind
)
(($#)) || set -- "${!packages[@]}"

bin="${XDG_CACHE_HOME:-$HOME/.cache}/dirpath/$(cat go.mod go.sum | sha256sum | cut -c1-16)"
mkdir -p "$bin"
exec 9>"$bin/.lock"
flock 9

missing=()
for name in "$@"; do
  [[ -x $bin/$name ]] || missing+=("${packages[$name]}")
done

if ((${#missing[@]})); then
  command -v go >/dev/null || { echo "kind, Helm and etcd are built with Go: install it and try again." >&2; exit 1; }
  echo "Building ${#missing[@]} programs into $bin; this is slow, and happens once." >&2

  ldflags="-s -w -X helm.sh/helm/v4/internal/version.version=$(go list -m -f '{{.Version}}' helm.sh/helm/v4)"

  # Compile time matters more than speed here. The standard library stays optimised, since the programs
  # spend most of their time in its collector, codecs and ciphers.
  rm -rf "$bin/.partial"
  CGO_ENABLED=0 GOGC=400 go build -buildvcs=false -tags grpcnotrace \
    -gcflags 'all=-N -l -dwarf=false' -gcflags 'std=-dwarf=false' -ldflags "$ldflags" \
    -o "$bin/.partial/" "${missing[@]}" >&2
  # Go names a program after its package's path.
  [[ ! -e $bin/.partial/server ]] || mv "$bin/.partial/server" "$bin/.partial/etcd"
  mv "$bin"/.partial/* "$bin/"
  rmdir "$bin/.partial"
fi

echo "$bin"
