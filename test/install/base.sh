#!/bin/bash
# `base.sh DIR` makes DIR the smallest Debian of this machine's release, with the archives and the settings for
# reaching them that this machine's apt has.
set -euo pipefail

# shellcheck disable=SC2016 # apt expands these.
archives() {
    apt-get indextargets --format '$(REPO_URI) $(RELEASE)' 'Created-By: Packages' 'Origin: Debian' "$@" | sort -u
}

release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
[[ -n $(archives "Codename: $release") ]] || apt-get -qq update
read -r mirror _ < <(archives "Codename: $release") || {
    echo "$0: apt has no archive of Debian $release" >&2
    exit 1
}

new=$1.new
rm -rf --one-file-system "$new"
echo "Making a clean Debian $release"
# What debootstrap mounts goes with its namespace, however it ends.
unshare --mount debootstrap --variant=minbase "$release" "$new" "$mirror" >"$1.log"
archives | sed 's/.*/deb & main/' >"$new/etc/apt/sources.list"
apt-config dump Acquire >"$new/etc/apt/apt.conf.d/90host"
echo force-unsafe-io >"$new/etc/dpkg/dpkg.cfg.d/disposable"
printf '#!/bin/sh\nexit 101\n' | install /dev/stdin "$new/usr/sbin/policy-rc.d"
echo '127.0.0.1 localhost' >"$new/etc/hosts"
echo localhost >"$new/etc/hostname"
mknod -m 666 "$new/dev/fuse" c 10 229
mv "$new" "$1"
