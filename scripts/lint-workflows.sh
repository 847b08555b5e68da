#!/usr/bin/env bash
# Lints the GitHub workflows, or the given files, with a pinned actionlint. The first run builds it with Go.
set -euo pipefail

version=v1.7.12
bin="${XDG_CACHE_HOME:-$HOME/.cache}/dirpath/actionlint-$version"

if [[ ! -x $bin/actionlint ]]; then
  command -v go >/dev/null || { echo "actionlint is built with Go: install it and try again." >&2; exit 1; }
  CGO_ENABLED=0 GOBIN=$bin go install "github.com/rhysd/actionlint/cmd/actionlint@$version"
fi

(($#)) || set -- "$(dirname "${BASH_SOURCE[0]}")"/../.github/workflows/*.y*ml
# It would also run these two wherever they are installed, and so give each machine its own verdict.
exec "$bin/actionlint" -shellcheck= -pyflakes= "$@"
