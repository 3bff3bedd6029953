#!/usr/bin/env bash
# Proves a GPU: runs the tests that need one, times the network there beside the CPU, and writes
# gpu-report.txt in the current folder. Any arguments go to `bench`.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"

if ! nvidia-smi -L >/dev/null 2>&1 && [ ! -e /dev/kfd ]; then  # NVIDIA's driver, and AMD's
    echo "This machine has no GPU, so there is nothing to check." >&2
    exit 1
fi
set_up "[test]"
python=$venv/bin/python
report=$PWD/gpu-report.txt
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
failed=

# part TITLE COMMAND...: adds what the command prints to the report, and notes if it fails.
part() {
    printf '\n== %s\n' "$1" | tee -a "$report"
    "${@:2}" 2>&1 | tee -a "$report" || failed+="${failed:+, }$1"
}

echo "coca_mpi's GPU report, format version 1" >"$report"
part versions "$python" -m coca_mpi info
# This fails where torch sees no GPU, so tests that were only skipped cannot pass for proof.
part GPU "$python" -c 'import torch; print(torch.cuda.get_device_properties(0))'
if [ -z "$failed" ]; then
    part tests "$python" -m pytest -q -m gpu --tb=short -p no:cacheprovider "$root/tests"
    part times "$python" -m coca_mpi bench --only network --set gravity.short_range=true \
        --set "output.directory=$scratch" "$@"
fi
printf '\n%s\n' "${failed:+FAILED: }${failed:-All passed.}" | tee -a "$report"
echo "Please send us $report"
[ -z "$failed" ]
