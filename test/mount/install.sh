#!/usr/bin/env bash
# Installs the programs that the mount's tests run, on Debian or Ubuntu. It does nothing the second time.
set -euo pipefail

missing=()
for package in acl busybox-static fio fuse3 gcc git libc6-dev make python3 rsync sqlite3; do
  [[ $(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
done
((${#missing[@]})) || exit 0
apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
((EUID == 0)) || apt=(sudo "${apt[@]}")
"${apt[@]}" update
"${apt[@]}" install --no-install-recommends "${missing[@]}"
