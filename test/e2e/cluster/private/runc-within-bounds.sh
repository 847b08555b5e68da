#!/usr/bin/env bash
# The private engine's runtime. Docker 20.10 asks for every capability for a privileged container,
# and runc fails if root lacks one, as it may lack CAP_SYS_RESOURCE. The nodes do without that one.
set -euo pipefail

drop_from() {
  local changed
  changed=$(jq "$2 |= map_values(. - [\"CAP_SYS_RESOURCE\"])" "$1")
  echo "$changed" >"$1"
}

previous=
for argument; do
  case $previous in
    --bundle) drop_from "$argument/config.json" .process.capabilities ;;
    --process) drop_from "$argument" .capabilities ;;
  esac
  previous=$argument
done
exec runc "$@"
