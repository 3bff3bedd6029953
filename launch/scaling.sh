#!/usr/bin/env bash
# Submits a scaling sweep, one job for each rank count, with cells of 2 Mpc/h and no output files:
#
#     launch/scaling.sh slurm strong 1024 "32 64 128 256"      # 1024^3 particles in all
#     launch/scaling.sh pbs weak 256 "1 8 64" --queue short    # about 256^3 for each rank
#
# Further options go to `coca-mpi job`. Read each time from seconds.simulate in scaling/*/run.json.
set -euo pipefail
if [ $# -lt 4 ] || [[ $2 != strong && $2 != weak ]]; then
    echo "usage: $0 slurm|pbs strong|weak PARTICLES \"RANKS ...\" [job options]" >&2
    exit 2
fi
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"
set_up ""
scheduler=$1 kind=$2 base=$3 counts=$4
shift 4

mkdir -p scaling
for ranks in $counts; do
    side=$base
    if [ "$kind" = weak ]; then
        side=$("$venv/bin/python" -c 'import sys, scipy.fft
print(4 * scipy.fft.next_fast_len(round(int(sys.argv[1]) * int(sys.argv[2]) ** (1 / 3) / 4), True))' \
            "$base" "$ranks")
    fi
    name=scaling/${kind}_$ranks
    "$venv/bin/python" -m coca_mpi job --scheduler "$scheduler" --ranks "$ranks" "$@" \
        --set "box.particles=$side" --set "box.size=$((2 * side))" \
        --set "output.redshifts=[]" --set "output.directory=$name" >"$name.sh"
    if [ "$scheduler" = slurm ]; then sbatch "$name.sh"; else qsub "$name.sh"; fi
done
