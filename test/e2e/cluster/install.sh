#!/usr/bin/env bash
# Installs and caches what the test cluster needs. It does nothing the second time. It needs Go and
# `npm ci`; without a Docker engine it also needs root on Debian, and micromamba.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")"

engine=$(./choose-engine.sh)
if [[ $engine == host ]]; then
  bin=$(./build-programs.sh helm kind)
  echo "kind and Helm are in $bin"
  command -v busybox >/dev/null || echo "The test of \`npm run image\` also needs busybox-static." >&2
  exit
fi

fail() { echo "No Docker engine answers, so the test cluster brings its own. $1" >&2; exit 1; }
node=../../../node_modules/.bin/node
((EUID == 0)) || fail "That needs root."
command -v micromamba >/dev/null || fail "Its Kubernetes comes from conda-forge: install micromamba."
[[ -x $node ]] || fail "Run \`npm ci\` first."

# The engine and all else are installed into roots in the cache, so the machine gains no service.
missing=()
for package in busybox-static ca-certificates debian-archive-keyring git gpg mmdebstrap mount util-linux; do
  [[ $(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
done
if ((${#missing[@]})); then
  apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
  "${apt[@]}" update
  "${apt[@]}" install --no-install-recommends "${missing[@]}"
fi

./build-programs.sh >/dev/null
"$node" private/prepare.ts
