#!/usr/bin/env bash
# Prints which Docker engine the test cluster uses: `host` or `private`.
set -euo pipefail

case ${DIRPATH_E2E_ENGINE:-} in
  host | private) echo "$DIRPATH_E2E_ENGINE" ;;
  '')
    # Another test cluster's `docker` may be on the PATH, and a private engine can pull nothing.
    if labels=$(timeout 10 docker info --format '{{.ServerVersion}} {{.Labels}}' 2>/dev/null) &&
      [[ $labels == [0-9]* && $labels != *dirpath-private* ]]; then
      echo host
    else
      echo private
    fi
    ;;
  *) echo "DIRPATH_E2E_ENGINE must be host or private, not $DIRPATH_E2E_ENGINE." >&2; exit 1 ;;
esac
