#!/usr/bin/env bash
# Runs configs/quickstart.toml, or the given arguments, on 2 ranks (or $RANKS).
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"
set_up "[sky]"

[ $# -gt 0 ] || set -- "$root/configs/quickstart.toml"
exec "$venv/bin/mpirun" -n "${RANKS:-2}" "$venv/bin/python" -m coca_mpi "$@"
