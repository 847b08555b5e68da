#!/usr/bin/env bash
# Installs what a guest needs, on Debian. It does nothing the second time.
set -euo pipefail

# The guest runs this machine's programs.
bash "$(dirname "${BASH_SOURCE[0]}")/../mount/install.sh"

missing=()
for package in debian-archive-keyring e2fsprogs qemu-system-x86 xz-utils; do
  [[ $(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
done
((${#missing[@]})) || exit 0
apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
((EUID == 0)) || apt=(sudo "${apt[@]}")
"${apt[@]}" update
"${apt[@]}" install --no-install-recommends "${missing[@]}"
