#!/usr/bin/env bash
# Runs every test: first on one process, then the parallel ones on 2, 3 and 4 ranks.
# `--lint` runs ruff and mypy first.
# `--lowest [FOLDER]` runs the tests with the lowest version of each dependency, in an environment
# of its own (by default build/lowest). That needs Python 3.11, and 8 GB for torch's CUDA build.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"
unset PYTHONDONTWRITEBYTECODE  # or every process would compile the tests and pytest's plug-ins
export OMP_NUM_THREADS=1 MPIR_CVAR_ENABLE_HEAVY_YIELD=1  # ranks outnumber cores here
case ${1:-} in
    "" | --lint) set_up "[test]" ;;
    --lowest)
        venv=${2:-$root/build/lowest}
        [[ $venv = /* ]] || venv=$PWD/$venv
        set_up_lowest
        ;;
    *)
        echo "usage: $0 [--lint | --lowest [FOLDER]]" >&2
        exit 2
        ;;
esac

cd "$root"

# Later releases of halotools take ten minutes to build. This one needs NumPy 1, so it lives apart.
install_halotools() {
    [ -d "$venv/halotools" ] || pip_install --target "$venv/halotools" --only-binary :all: \
        --no-compile halotools==0.8.2 "numpy<2" "astropy<6.1" "scipy<1.14"
}

install_halotools &
installing=$!
camb_results=$(mktemp -d)
untested=
finish() {
    wait
    rm -rf "$camb_results"
    [ -z "$untested" ] || echo "$untested" >&2  # again below the results, where it is read
}
trap finish EXIT

if [ "${1:-}" = --lint ]; then
    "$venv/bin/python" -m ruff check .
    "$venv/bin/python" -m ruff format --check .
    # Mypy uses one core. The other makes the bytecode of all that the tests import.
    "$venv/bin/python" -m pytest --collect-only >/dev/null 2>&1 &
    "$venv/bin/python" -m mypy
fi
if ! wait "$installing"; then
    rm -rf "$venv/halotools"
    untested="warning: halotools could not be installed, so galaxies are NOT tested against it; see $venv/setup.log"
    echo "$untested" >&2
fi

export COCA_MPI_CAMB_RESULTS=$camb_results  # see tests/conftest.py
"$venv/bin/python" -m pytest -q --with-mpi -n 2 --dist worksteal
for ranks in 2 3 4; do
    echo "On $ranks ranks:"
    # Through mpi4py, a failure on one rank ends the others instead of leaving them waiting.
    pytest=("$venv/bin/python" -m mpi4py -m pytest -q -x --only-mpi -m mpi -p no:cacheprovider)
    "$venv/bin/mpirun" -n 1 "${pytest[@]}" tests/mpi : -n $((ranks - 1)) "${pytest[@]}" -q tests/mpi
done
