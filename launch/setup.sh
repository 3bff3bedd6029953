# Sourced by the other scripts: makes .venv/ in the checkout, or brings it up to date.
# PYTHON names the interpreter to build it from. COCA_MPI_FFTW=no skips the FFTW engine.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

pip_install() {
    "$venv/bin/python" -m pip install --disable-pip-version-check "$@" >>"$venv/setup.log" 2>&1
}

must_install() {
    pip_install "$@" && return
    tail -n 20 "$venv/setup.log" >&2
    echo "error: could not install $*; the whole log is $venv/setup.log" >&2
    exit 1
}

make_venv() {
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            "$candidate" -m venv "$venv"
            return
        fi
    done
    echo "error: coca_mpi needs Python 3.11 or newer; name one with PYTHON=/path/to/python" >&2
    exit 1
}

has_fftw() {
    local prefix=${FFTW_ROOT:-${FFTW_DIR:-}}
    [ -e "$prefix/include/fftw3.h" ] || echo '#include <fftw3.h>' | cc -E - >/dev/null 2>&1
}

install_fftw_engine() {
    if [ "${COCA_MPI_FFTW:-yes}" = no ] || "$venv/bin/python" -c 'import mpi4py_fft' 2>/dev/null; then
        return
    fi
    if ! has_fftw && [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
        { apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install -y libfftw3-dev; } \
            >>"$venv/setup.log" 2>&1 || true
    fi
    if ! { has_fftw && pip_install "$@" "mpi4py-fft>=2.0.6"; }; then
        echo "Using the portable FFT engine. For the faster one, install FFTW (Debian:" \
            "libfftw3-dev) and run: $venv/bin/pip install mpi4py-fft" >&2
    fi
}

# set_up_lowest: installs each dependency at the lowest version that pyproject.toml allows.
set_up_lowest() {
    [ -x "$venv/bin/pip" ] || make_venv
    sed '/^\[build-system\]/,/^$/d' "$root/pyproject.toml" | grep -oE '"[a-z0-9_-]+>=[0-9.]+' \
        | tr -d '"' | sed 's/>=/==/' | sort -u >"$venv/floors.txt"
    echo "Setting up $venv with the lowest versions." >&2
    must_install --constraint "$venv/floors.txt" --editable "${root}[test,sky,camb,jax]"
    install_fftw_engine --constraint "$venv/floors.txt"
}

# set_up EXTRAS: installs the package with those extras, such as "[test]", or "" for none.
set_up() {
    local stamp wanted
    stamp=$venv/installed$(printf %s "$1" | tr -dc a-z)
    wanted="$root $(cksum <"$root/pyproject.toml")"
    [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && return
    echo "Setting up $venv; the first time takes a few minutes." >&2
    [ -x "$venv/bin/pip" ] || make_venv
    if ! nvidia-smi -L >/dev/null 2>&1 && ! "$venv/bin/python" -c 'import torch' 2>/dev/null; then
        # With no GPU, pin a release that avoids downloading the newest CUDA libraries.
        pip_install torch==2.13.0 || true
    fi
    must_install --editable "$root$1"
    "$venv/bin/python" -m compileall -q "$root/coca_mpi" || true  # as pip does for a wheel
    install_fftw_engine
    echo "$wanted" >"$stamp"
}
