#!/bin/bash
# `run.sh DIR [PYTEST_ARGUMENT...]` boots the guest that image.sh made in DIR, runs the tests there with
# their sites on NFS, and exits with pytest's status. The guest is emulated, has no network but its own
# loopback, and can write to nothing of the host's but a temporary directory in DIR.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

DISK_SIZE=16G
MEMORY_SIZE=3G
TIMEOUT=1h

image=$(realpath "$1")
shift
cd "$(dirname "$0")/../.."
work=$(mktemp -d "$image/run.XXXXXX")
trap 'rm -rf "$work"' EXIT

mkdir "$work/job"
{
    printf 'cd %q &&\n' "$PWD"
    printf '%q ' env "ATLAS_BIN=$(realpath "${ATLAS_BIN:-build/bin}")" "PYTHON=${PYTHON:-/usr/bin/python3}" \
        "ATLAS_TIME_SCALE=${ATLAS_TIME_SCALE:-5}" scripts/nfs/guest.sh "$@"
} >"$work/job/command"
truncate --size "$DISK_SIZE" "$work/disk"
mkfs.ext4 -q -E lazy_journal_init=1 "$work/disk"

# One processor: on a busy host, two spend most of their time waiting for each other.
timeout --foreground "$TIMEOUT" qemu-system-x86_64 -accel tcg -cpu Westmere -m "$MEMORY_SIZE" \
    -nodefaults -nic none -display none -serial stdio -no-reboot \
    -kernel "$image/vmlinuz" -initrd "$image/initramfs" \
    -append 'console=ttyS0 loglevel=2 panic=-1 mitigations=off cryptomgr.notests' \
    -drive "file=${work//,/,,}/disk,format=raw,if=virtio,cache=unsafe" \
    -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap \
    -virtfs "local,path=${work//,/,,}/job,mount_tag=job,security_model=none" </dev/null

if [[ ! -s $work/job/status ]]; then
    echo "$0: the guest stopped before the tests ended" >&2
    exit 1
fi
exit "$(<"$work/job/status")"
