#!/usr/bin/env bash
# Installs what a guest needs, on Debian. It does nothing the second time.
set -euo pipefail

# The guest runs this machine's programs.
bash "$(dirname "${BASH_SOURCE[0]}")/../mount/install.sh"

bash "$(dirname "${BASH_SOURCE[0]}")/../support/install-packages.sh" \
  debian-archive-keyring e2fsprogs qemu-system-x86 xz-utils
