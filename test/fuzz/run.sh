#!/bin/sh
# `run.sh BUILD SECONDS TARGET...` runs each fuzzer in turn, and fails if any found something. Run through
# `make fuzz`.
set -eu

build=$1
seconds=$2
shift 2
mkdir -p "$build/failures" "$build/logs"

failed=
for target; do
    corpus=$build/corpus/$target
    log=$build/logs/$target
    seeds=$(dirname "$0")/seeds/$target
    [ -d "$seeds" ] || seeds=
    mkdir -p "$corpus"
    printf '  FUZZ  %-18s ' "$target"
    if "$build/fuzzers/$target" -max_total_time="$seconds" -timeout=10 -artifact_prefix="$build/failures/$target-" \
        "$corpus" ${seeds:+"$seeds"} >"$log" 2>&1; then
        awk '$2 == "DONE" { print substr($1, 2) " runs, " $4 " edges" }' "$log"
    else
        echo "failed; all of the log is in $log"
        grep -av '^#[0-9]' "$log" | tail -n 80
        failed="$failed $target"
    fi
done

if [ -n "$failed" ]; then
    echo "fuzzing failed:$failed" >&2
    exit 1
fi
