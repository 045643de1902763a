#!/bin/bash
# demo.sh [FILE.csv]: starts three sites, mounts them, queries and migrates a CSV file, has a field station
# record through an outage, and cleans up.
set -euo pipefail

readonly SHOWN_LINES=12
scripts=$(cd "$(dirname "$0")" && pwd)
PATH=${ATLAS_BIN:-$scripts/../build/bin}:$PATH

fail() {
    echo "demo: $*" >&2
    exit 1
}

data=${1:-}
if [[ -n $data ]]; then
    [[ -f $data && -r $data ]] || fail "$data is not a readable file"
    data=$(realpath -- "$data")
fi
[[ -r /dev/fuse && -w /dev/fuse ]] ||
    fail "cannot use /dev/fuse; a container needs --device /dev/fuse --cap-add SYS_ADMIN"

if ((EUID == 0)); then unmount=(umount); else unmount=(fusermount3 -u); fi

heading() {
    printf '\n== %s\n' "$*"
}

# Prints a command, runs it, and prints the start of its output.
show() {
    local status=0
    echo "\$ $*"
    "$@" >output || status=$?
    awk -v most=$SHOWN_LINES 'NR <= most { print "  " $0 }
        END { if (NR > most) print "  ... and " NR - most " more lines" }' output
    ((status == 0)) || fail "$1 exited with $status"
}

confirm() {
    "${@:2}" || fail "not true: $1"
    echo "ok: $1"
}

is_running() {
    grep -qs '^State:[[:space:]]*[^Z[:space:]]' "/proc/$1/status"
}

start() {
    show atlasctl up fed --site a=sites/a --site b=sites/b --site c=sites/c
    show atlasfs fed mnt -o "cache=$work/cache,pidfile=$work/mount.pid"
    mount_pids[mnt]=$(<mount.pid)
}

start_station() {
    show atlasfs fed hut -o "home=c,cache=$work/hut-cache,pidfile=$work/hut.pid"
    mount_pids[hut]=$(<hut.pid)
}

wait_for_exit() {
    local tenths
    for ((tenths = 0; tenths < 150; tenths++)); do
        is_running "$1" || return 0
        sleep 0.1
    done
    kill -KILL "$1"
}

# The mount's process outlives the unmount while it flushes.
stop_mount() {
    show "${unmount[@]}" "$1"
    wait_for_exit "${mount_pids[$1]}"
    unset "mount_pids[$1]"
}

stop() {
    stop_mount mnt
    show atlasctl down fed
}

# Appends one reading for each minute that is named, and syncs it.
log_minutes() {
    local minute
    for minute; do
        echo "2026-01-01T00:$minute:00Z,46.55,7.98,-1$((10#$minute % 10))" | tee -a logged.csv >>hut/hut/log.csv
        sync hut/hut/log.csv
    done
    echo "The logger has appended and synced $# readings."
}

clean_up() {
    local status=$?
    set +e
    trap '' INT TERM HUP PIPE
    if ((status == 1)); then tail -n 5 fed/log/* >&2 2>/dev/null; fi
    local point
    for point in mnt hut; do
        fusermount3 -uzq "$point" 2>/dev/null
        if [[ -v mount_pids[$point] ]]; then wait_for_exit "${mount_pids[$point]}"; fi
    done
    if [[ -d fed ]]; then atlasctl down fed >/dev/null 2>&1; fi
    cd / && rm -rf --one-file-system "$work"
    exit "$status"
}

confirm_unchanged() {
    confirm "the copy is byte-identical" cmp "$file" "mnt/readings/$file"
    confirm "the view is unchanged" cmp answer.csv "mnt/readings/$view"
}

scan_with_awk() {
    awk -F, 'NR == 1 || ($3 >= -125 && $3 <= -114 && $2 >= 32 && $2 <= 42 &&
        $1 >= "2020-02-01" && $1 < "2020-02-08")' "$file"
}

declare -A mount_pids=()
work=$(mktemp -d -t atlasfs-demo-XXXXXX)
cd "$work"
trap clean_up EXIT
trap 'exit 130' INT TERM HUP PIPE
mkdir -p sites/{a,b,c} mnt hut

if [[ -n $data ]]; then
    file=data.csv
    ln -s "$data" "$file"
    view=+bbox=-180,-90,180,90.csv
    question="every row that has a place"
    moved="everything"
    selection=()
else
    file=weather.csv
    "${PYTHON:-python3}" "$scripts/weather.py" >"$file"
    view=+bbox=-125,32,-114,42+time=2020-02-01..2020-02-08.csv
    question="California in the first week of February 2020"
    moved="western North America (geohash 9)"
    selection=(--geohash 9)
fi

heading "Start three sites and mount them as one tree"
start
show atlasctl -f fed status

heading "Copy in $(wc -l <"$file") lines of CSV, to be organised by place"
show mkdir mnt/readings
show atlasctl -f fed policy set /readings layout=records
show cp "$file" mnt/readings/
show atlasctl -f fed sync
confirm "the copy is byte-identical" cmp "$file" "mnt/readings/$file"

heading "See where it went, and why"
show atlasctl -f fed where /readings
show atlasctl -f fed explain "/readings/$file"

heading "Open a path to ask for $question"
show cat "mnt/readings/$view"
mv output answer.csv
show atlasctl -f fed query "/readings/$view" --explain
if [[ -z $data ]]; then
    confirm "the view has the rows that awk finds in the whole file" \
        cmp <(sort answer.csv) <(scan_with_awk | sort)
fi

heading "Count its lines, words and bytes where it lies"
show atlasctl -f fed job run --app wc /readings
confirm "the count of lines is that of wc" test "$(cut -d' ' -f1 output)" = "$(wc -l <"$file")"
show atlasctl -f fed job show 1

heading "Move $moved to site c, straight from site to site"
show atlasctl -f fed migrate /readings "${selection[@]}" --to c
show atlasctl -f fed where /readings
confirm_unchanged

heading "Make site c a field station, whose logger alone writes in /hut"
show mkdir mnt/hut
show atlasctl -f fed policy set /hut home=c replicas=2 layout=records
start_station
echo time,lat,lon,temp | tee logged.csv >hut/hut/log.csv
log_minutes 00 01 02
show atlasctl -f fed sync /hut

heading "Lose the manager: the logger carries on, and its mount even starts again"
manager_pid=$(<fed/run/mdm.pid)
show kill "$manager_pid"
wait_for_exit "$manager_pid"
log_minutes 03 04 05
stop_mount hut
start_station
log_minutes 06 07
show cat "hut/hut/+time=2026-01-01T00:05:00Z...csv"
show atlasctl -f fed status

heading "Bring it back: everything arrives by itself"
show atlasctl up fed
show atlasctl -f fed sync /hut
confirm "the office has every reading" cmp logged.csv mnt/hut/log.csv
stop_mount hut

heading "Stop everything and start again"
stop
start
confirm_unchanged

heading "Clean up"
stop
