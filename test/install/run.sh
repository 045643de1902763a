#!/bin/bash
# Installs atlasfs in a clean Debian that has no checkout, and uses it there.
#   run.sh DIR packages DEBS   from the packages in DEBS; then boots that system, for systemd and automounts
#   run.sh DIR source          by `make install`, from a copy of the files that git tracks
# DIR keeps the clean Debian and what apt downloads. Everything is mounted in namespaces that end with each step.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

DISK_SIZE=4G
MEMORY_SIZE=2G
GUEST_TIMEOUT=30m

if ((EUID != 0)); then
    echo "$0: needs root" >&2
    exit 1
fi
cd "$(dirname "$0")/../.."
mkdir -p "$1/archives/partial"
kept=$(realpath "$1")
[[ -d $kept/base ]] || test/install/base.sh "$kept/base"
work=$(mktemp -d "$kept/run.XXXXXX")
trap 'rm -rf --one-file-system "$work"' EXIT
mkdir -p "$work"/{upper/check,overlay,root}
check=$work/upper/check
cp test/install/*.sh "$check"
"${PYTHON:-python3}" scripts/weather.py >"$check/earthquakes.csv"

# with_root [--net] COMMAND...: runs a command while $work/root is the system under test.
with_root() {
    local namespaces=(--mount --pid --fork --kill-child --mount-proc)
    if [[ $1 == --net ]]; then
        namespaces+=("$1")
        shift
    fi
    # shellcheck disable=SC2016 # The inner shell expands these.
    unshare "${namespaces[@]}" sh -ec '
        mount -t overlay -o "lowerdir=$1/base,upperdir=$2/upper,workdir=$2/overlay" root "$2/root"
        shift 2
        exec "$@"' sh "$kept" "$work" "$@"
}

# inside [--net] SCRIPT [ARGUMENT...]: runs one of these scripts in it. With --net it has only a loopback.
inside() {
    local network=()
    if [[ $1 == --net ]]; then
        network=("$1")
        shift
    fi
    echo "== $*"
    # shellcheck disable=SC2016 # The inner shell expands these.
    with_root "${network[@]}" sh -ec '
        [ -z "$3" ] || ip link set lo up
        mount -t proc proc "$2/proc"
        mount --bind "$1/archives" "$2/var/cache/apt/archives"
        root=$2
        shift 3
        exec chroot "$root" env -i -C /check HOME=/root PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin \
            DEBIAN_FRONTEND=noninteractive bash "$@"' sh "$kept" "$work/root" "${network[*]}" "$@"
}

# The guest restarts itself once, and has no network but its own loopback.
boot() {
    echo "== services.sh"
    with_root mkfs.ext4 -q -d "$work/root" "$work/disk" "$DISK_SIZE"
    timeout --foreground "$GUEST_TIMEOUT" qemu-system-x86_64 -accel tcg -cpu Westmere -m "$MEMORY_SIZE" \
        -nodefaults -nic none -display none -serial stdio \
        -kernel "$work"/upper/boot/vmlinuz-* -initrd "$work"/upper/boot/initrd.img-* \
        -append 'root=/dev/vda rw console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests no_timer_check' \
        -drive "file=${work//,/,,}/disk,format=raw,if=virtio,cache=unsafe" </dev/null | tee "$work/console"
    grep -q '^services: passed' "$work/console"
}

case $2 in
packages)
    cp "$3"/atlasfs*.deb "$check"
    inside packages.sh
    inside --net story.sh /usr/share/doc/atlasfs-common/README.md
    inside guest.sh
    boot
    ;;
source)
    mkdir "$check/atlasfs"
    git ls-files -z | xargs -0 cp --parents --target-directory "$check/atlasfs"
    inside source.sh
    inside --net story.sh /usr/local/share/doc/atlasfs/README.md
    ;;
*)
    echo "usage: $0 DIR packages DEBS | DIR source" >&2
    exit 2
    ;;
esac
echo "passed"
