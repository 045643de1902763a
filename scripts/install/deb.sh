#!/bin/bash
# `deb.sh DIR` builds the Debian packages into DIR and fails if lintian objects to them. It builds in a copy of
# the sources, since debhelper writes beside them and Debian's compiler flags are not those of `make`.
set -euo pipefail
cd "$(dirname "$0")/../.."

mkdir -p "$1"
out=$(realpath "$1")
rm -rf "$out"/atlasfs*
mkdir "$out/atlasfs"
tar --create --exclude=./build --exclude=.git --exclude='.*_cache' --exclude=__pycache__ . |
    tar --extract --no-same-owner --directory "$out/atlasfs"

# What was given to the calling make is not meant for this build.
(cd "$out/atlasfs" && env -u MAKEFLAGS -u MAKELEVEL -u SANITIZE dpkg-buildpackage --no-sign --jobs="${JOBS:-auto}")
rm -rf "$out/atlasfs"
lintian --fail-on error,warning "$out"/*.changes
ls "$out"/*.deb
