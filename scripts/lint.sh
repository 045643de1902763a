#!/bin/bash
# `lint.sh check FLAGS_FILE` runs every linter and fails if any objects; `lint.sh format` rewrites the
# sources. Run through `make lint` and `make format`, which set RUFF and JOBS.
set -euo pipefail
cd "$(dirname "$0")/.."

# How far the analyser follows each function. Its own default, 225000, takes five times as long.
ANALYZER_NODES=${ANALYZER_NODES:-25000}

sources() {
    find . \( -path ./build -o -path ./.git \) -prune -o -type f \( "$@" \) -print | sort
}

mapfile -t c_files < <(sources -name '*.[ch]')
mapfile -t python_files < <(sources -name '*.py')

tidy() {
    local flags
    mapfile -t flags <"$1"
    # Without carets, clang omits its count of the warnings that it hid in system headers.
    sources -name '*.c' | xargs -P "$JOBS" -I{} clang-tidy --quiet {} -- "${flags[@]}" -fno-caret-diagnostics \
        -Xclang -analyzer-config -Xclang "max-nodes=$ANALYZER_NODES"
}

check_shell() {
    sources -name '*.sh' -o -path ./.ci/run | xargs shellcheck
}

check_types() {
    sources -name '*.py' -not -path './test/*' | xargs mypy --strict
}

failed=()
step() {
    echo "  LINT  $1"
    "${@:2}" || failed+=("$1")
}

case ${1:-} in
format)
    clang-format -i "${c_files[@]}"
    "$RUFF" check --quiet --select I --fix "${python_files[@]}"
    "$RUFF" format --quiet "${python_files[@]}"
    ;;
check)
    step clang-format clang-format --dry-run --Werror "${c_files[@]}"
    step shellcheck check_shell
    step ruff-check "$RUFF" check --quiet "${python_files[@]}"
    step ruff-format "$RUFF" format --quiet --check "${python_files[@]}"
    step mypy check_types
    step layers scripts/layers.py
    step clang-tidy tidy "$2"
    if ((${#failed[@]})); then
        echo "lint failed: ${failed[*]}" >&2
        exit 1
    fi
    ;;
*)
    echo "usage: $0 check FLAGS_FILE | format" >&2
    exit 2
    ;;
esac
