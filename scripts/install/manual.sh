#!/bin/sh
# `manual.sh DIR DOCDIR PROGRAM...` writes into DIR a manual page for each program, and for each command that
# it lists, from what --help prints. DOCDIR is where the pages say that the rest of the manual is.
set -eu

here=$(dirname "$0")
out=$1
docs=$2
shift 2
date=$(date -u -d "@${SOURCE_DATE_EPOCH:-$(date +%s)}" +%F)
version=$("$1" --version)
names=$(for program; do basename "$program"; done | xargs)

# page NAME HELP SEE_ALSO
page() {
    printf '%s\n' "$2" | awk -v name="$1" -v related="$3" -v date="$date" -v version="$version" -v docs="$docs" \
        -f "$here/manual.awk" >"$out/$1.1"
}

for program; do
    name=${program##*/}
    help=$("$program" --help)
    page "$name" "$help" "$names"
    for command in $(printf '%s\n' "$help" | awk '!NF { listing = 0 } listing { print $1 } /^Commands:/ { listing = 1 }'); do
        help=$("$program" "$command" --help)
        page "$name-$command" "$help" "$name"
    done
done
