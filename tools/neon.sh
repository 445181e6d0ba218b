#!/usr/bin/env bash
# Tests the NEON kernels on an x86 machine: it compiles them for aarch64, and runs pytest under qemu
# with an aarch64 Python and torch. It needs Debian's g++-aarch64-linux-gnu and qemu-user, and
# micromamba. Any arguments replace the usual choice of tests.
set -euo pipefail
cd "$(dirname "$0")/.."

stack=$PWD/.stacks/neon
if [ ! -e "$stack/installed" ]; then
  micromamba create -qy -p "$stack" --platform linux-aarch64 -c conda-forge python=3.11 --no-pyc
  install() {
    python3 -m pip install -qq --no-compile --only-binary :all: --python-version 3.11 \
      --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 --upgrade \
      --target "$stack/lib/python3.11/site-packages" "$@"
  }
  # pip would give torch the requirements of the machine that it runs on, which include CUDA.
  install --no-deps "torch==2.9.*"
  install filelock fsspec jinja2 networkx sympy typing-extensions \
    numpy scipy numba pybind11 pytest hypothesis
  touch "$stack/installed"
fi

# These are the flags of setup.py.
aarch64-linux-gnu-g++ -std=c++17 -O3 -ffp-contract=fast -fno-math-errno -fopenmp -fPIC -shared \
  -fvisibility=hidden -Icsrc -I"$stack/include/python3.11" \
  -I"$stack/lib/python3.11/site-packages/pybind11/include" \
  $(find csrc -name '*.cpp' ! -name 'kernels_avx*') \
  -o pinnproj_fast/_native.cpython-311-aarch64-linux-gnu.so

[ $# -gt 0 ] || set -- tests/ops/test_{values,edges,bounds,index,rows,gaps,precision}.py \
  tests/engines/test_kernel.py tests/optimizers/test_optimizers.py \
  -k "portable and not 16777216"
qemu-aarch64 -L /usr/aarch64-linux-gnu "$stack/bin/python" -m pytest "$@"
