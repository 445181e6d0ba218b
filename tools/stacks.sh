#!/usr/bin/env bash
# Makes the environment .stacks/NAME, and runs pytest in it with the remaining arguments.
#
#     tools/stacks.sh oldest tests/ops
#
# micromamba supplies each Python, and the oldest torch, whose build for the CPU is far smaller
# than the one for CUDA. Set INSTALL_ONLY=1 to run no tests.
set -euo pipefail
cd "$(dirname "$0")/.."

name=$1
shift
case $name in
  oldest)  # The floor of every requirement.
    conda=(python=3.11 pytorch-cpu=2.8 numpy=1.26)
    # Later versions of pyparsing warn of the names that the oldest matplotlib calls.
    pip=("triton==3.4.*" "pyparsing<3.3" $(python3 tools/requirements.py --floors)) ;;
  h100)  # What many GPU images hold. This torch brings Triton 3.6.
    conda=(python=3.12)
    pip=("torch==2.11.*" $(python3 tools/requirements.py)) ;;
  newest)
    conda=(python=3.13)
    pip=($(python3 tools/requirements.py)) ;;
  *) echo "There is no stack named $name. Choose oldest, h100 or newest." >&2; exit 2 ;;
esac

stack=.stacks/$name
if [ ! "$stack/installed" -nt pyproject.toml ] || [ "$0" -nt "$stack/installed" ]; then
  [ -d "$stack" ] || micromamba create -qy -p "$PWD/$stack" -c conda-forge pip "${conda[@]}"
  "$stack/bin/python" -m pip install -qq "${pip[@]}" setuptools pybind11 \
    pytest pytest-xdist hypothesis xarray pandas openpyxl
  touch "$stack/installed"
fi
[ -z "${INSTALL_ONLY:-}" ] || exit 0

"$stack/bin/python" setup.py --quiet build_ext --inplace
"$stack/bin/python" -c "import torch; print('Stack $name has torch', torch.__version__)"
PYTHONPATH=$PWD OMP_WAIT_POLICY=PASSIVE OPENBLAS_NUM_THREADS=1 \
  "$stack/bin/python" -m pytest -n 2 --dist worksteal "$@"
