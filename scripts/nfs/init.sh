#!/bin/busybox sh
# shellcheck shell=dash
# The guest's first process. Its root becomes the host's, read-only under a layer of memory that takes the
# writes; there it runs the command that run.sh left, and leaves its exit status beside it.
set -eu
/bin/busybox --install -s /bin
mkdir -p /proc /host /memory /merged
mount -t proc proc /proc

# A module for a feature that the processor lacks refuses to load. One that is needed is missed below.
while read -r module; do
    insmod "/modules/$module" 2>/dev/null || true
done </modules/order

mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /host
mount -t tmpfs -o mode=755 memory /memory
mkdir /memory/upper /memory/work
mount -t overlay -o lowerdir=/host,upperdir=/memory/upper,workdir=/memory/work root /merged
cp -a /extra/. /merged/usr/

mount -t proc proc /merged/proc
mount -t sysfs sysfs /merged/sys
mount -t devtmpfs dev /merged/dev
ln -s /proc/self/fd /merged/dev/fd
chmod 666 /merged/dev/fuse
mkdir -p /merged/dev/shm /merged/dev/pts /merged/guest
mount -t tmpfs shm /merged/dev/shm
mount -t devpts pts /merged/dev/pts
mount -t ext4 /merged/dev/vda /merged/guest
mkdir /merged/guest/job
mount -t 9p -o trans=virtio job /merged/guest/job
cp /bin/busybox /merged/guest/
ip link set lo up
hostname localhost
stty -onlcr

exec switch_root /merged /bin/bash -c '
    bash /guest/job/command </dev/null
    echo $? >/guest/job/status
    /guest/busybox poweroff -nf'
