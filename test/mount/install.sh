#!/usr/bin/env bash
# Installs the programs that the mount's tests run, on Debian or Ubuntu. It does nothing the second time.
set -euo pipefail

bash "$(dirname "${BASH_SOURCE[0]}")/../support/install-packages.sh" \
  acl busybox-static fio fuse3 gcc git libc6-dev make python3 rsync sqlite3
