#!/bin/sh
# Installs the benchmarks' peers: bench/install_peers.sh [debian] [python] [adelie] (default: all).
# Run it with netfield's environment active.
set -eu
cd "$(dirname "$0")/.."

for part in ${*:-debian python adelie}; do
  case $part in
    debian)
      [ "$(id -u)" = 0 ] && sudo= || sudo=sudo
      $sudo apt-get update
      $sudo apt-get install -y --no-install-recommends r-cran-glmnet r-cran-glasso r-cran-huge \
        r-cran-msm
      ;;
    python)
      python3 -m pip install skglm scikit-learn hmmlearn numba py-spy
      ;;
    adelie)
      # It pins NumPy below 2, so it gets an environment of its own.
      python3 -m venv .peers/adelie
      .peers/adelie/bin/python -m pip install adelie
      ;;
    *)
      echo "Unknown part '$part': choose from debian, python and adelie." >&2
      exit 2
      ;;
  esac
done
