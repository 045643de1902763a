#!/bin/bash
# `story.sh README` runs the first block of shell commands in it, as it stands.
# shellcheck source=test/install/steps.sh
. ./steps.sh

mkdir /root/story
cp earthquakes.csv /root/story
cd /root/story
awk '/^```/ && inside { exit } inside; /^```sh/ { inside = 1 }' "$1" | sed 's/ && /; /g' >story
awk -F, '$3 >= -125 && $3 <= -114 && $2 >= 32 && $2 <= 42 && $1 >= "2020-02-01" && $1 < "2020-02-08"' \
    earthquakes.csv | sort >expected

confirm "every command of the story succeeds" sh -c 'bash -e story >output'
confirm "there are rows to find" test -s expected
confirm "the view has the rows that awk finds" sh -c 'grep ^2020- output | sort | cmp - expected'
confirm "the job counts the lines" grep -q "^$(wc -l <earthquakes.csv) " output
confirm "chunks have moved to site c" grep -q '"site": *"c"' output
confirm "nothing is left mounted" fails grep fuse.atlasfs /proc/mounts
