#!/usr/bin/env bash
# Run this checkout on Windows Python, under Wine, on Linux for x86-64.
#
#   bash scripts/wine.sh                 the README's commands, then the whole test suite
#   bash scripts/wine.sh readme          the README's commands
#   bash scripts/wine.sh test ARGS       pytest ARGS
#   bash scripts/wine.sh varplan ARGS    varplan ARGS, in the working folder
#
# It needs micromamba, for conda-forge's Windows Python, and installs Debian's Wine if there is
# none. All else goes in $VARPLAN_WINE, about 2 GB, and is used again by later runs.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
home=$(realpath -m "${VARPLAN_WINE:-${XDG_CACHE_HOME:-$HOME/.cache}/varplan-wine}")
packages=$home/python/Lib/site-packages
export WINEPREFIX=$home/prefix WINEDEBUG=-all LC_ALL=C.UTF-8 OPENBLAS_NUM_THREADS=1
# NumPy needs functions that only Microsoft's own C library has.
export WINEDLLOVERRIDES='mscoree,mshtml,winedbg.exe=;ucrtbase=n,b'
unset PYTHONPATH PYTHONPYCACHEPREFIX PYTHONDONTWRITEBYTECODE

set_up_wine() {
  if ! command -v wine >/dev/null || ! command -v objcopy >/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends wine wine64 binutils
  fi
  if [ ! -f "$home/python/python.exe" ]; then
    if ! command -v micromamba >/dev/null; then
      echo "micromamba is missing. Install it, and run this again." >&2
      exit 2
    fi
    micromamba create -q -y --platform win-64 -p "$home/python" -c conda-forge python=3.11
  fi
  if [ ! -f "$home/prefix.done" ]; then
    wine wineboot -i </dev/null
    wine winecfg -v win10 </dev/null
    # Wine 8 lacks this library, which pydantic-core imports. Its one function is forwarded.
    local library=$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll
    if [ ! -f "$library" ]; then
      printf 'LIBRARY bcryptprimitives.dll\nEXPORTS\nProcessPrng = advapi32.SystemFunction036\n' \
        >"$home/forward.def"
      as -o "$home/empty.o" </dev/null
      objcopy -O pe-x86-64 "$home/empty.o" "$home/empty.obj"
      ld -m i386pep --shared -e 0 -o "$library" "$home/empty.obj" "$home/forward.def"
    fi
    touch "$home/prefix.done"
  fi
}

# The wheel is built from a copy, so that the checkout stays clean, and the tests run there.
install_checkout() {
  rm -rf "$home/checkout" "$home/wheel"
  mkdir -p "$home/checkout/varplan"
  git -C "$root" ls-files -z --cached --others --exclude-standard |
    tar -C "$root" --null --ignore-failed-read -T - -cf - | tar -C "$home/checkout/varplan" -xf -
  if [ -d "$root/../shared" ]; then ln -s "$root/../shared" "$home/checkout/shared"; fi
  if [ -d "$root/public-data" ]; then ln -s "$root/public-data" "$home/checkout/varplan/"; fi
  python3 -m pip wheel -q --no-deps -w "$home/wheel" "$home/checkout/varplan"

  local wheel=("$home"/wheel/varplan-*.whl) needs
  local install=(python3 -m pip install -q --upgrade --no-compile --target "$packages"
    --platform win_amd64 --python-version 3.11 --only-binary=:all:)
  needs=$(python3 -m zipfile -e "${wheel[0]}" "$home/wheel/open" &&
    grep -h '^Requires-Dist' "$home"/wheel/open/*.dist-info/METADATA)
  if [ "$needs" != "$(cat "$home/needs.txt" 2>/dev/null)" ]; then
    # pip reads markers as on Linux, so what only Windows needs is named.
    "${install[@]}" "${wheel[0]}[test]" colorama tzdata
    echo "$needs" >"$home/needs.txt"
  fi
  rm -rf "$packages"/varplan "$packages"/varplan-*.dist-info
  cp -r "$home"/wheel/open/* "$packages"
}

# Wine's Python cannot start with a standard stream that is closed, or is a plain file.
windows_python() {
  wine "$home/python/python.exe" -P "$@" </dev/null 2>&1 | cat
}

# On Windows a test's timeout ends its whole process, so the tests run in workers. pytest's fault
# handler would print every exception that the engine raises and catches itself. Under Wine, plain
# OpenDSS corrupts its process's memory when a script is on another drive than the working folder,
# so temporary files stay on the checkout's. varplan's engines read only their working folder.
run_tests() {
  (cd "$home/checkout/varplan" && mkdir -p "$home/temp" && export TMPDIR=$home/temp &&
    windows_python -m pytest -p no:cacheprovider -p no:faulthandler \
      -nauto --maxprocesses=8 --timeout=900 "$@")
}

case "${1:-all}" in
all | readme | test | varplan) ;;
*)
  sed -n '2,10s/^# \{0,1\}//p' "$0" >&2
  exit 2
  ;;
esac

mkdir -p "$home"
set_up_wine >&2
install_checkout >&2
readme='tests/test_docs.py::test_examples_work[README]'
case "${1:-all}" in
all) run_tests -n0 "$readme" && run_tests --slow --deselect "$readme" ;;
readme) run_tests -n0 "$readme" ;;
test) run_tests "${@:2}" ;;
varplan) windows_python -m varplan "${@:2}" ;;
esac
