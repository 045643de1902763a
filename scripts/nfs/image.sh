#!/bin/bash
# `image.sh DIR` makes DIR/vmlinuz and DIR/initramfs from Debian's packages. They are unpacked, not installed,
# so the host gets no new kernel and no NFS service, and root is not needed.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

PACKAGES=(busybox-static nfs-kernel-server libwrap0 libtirpc3)
MODULES=(virtio_pci virtio_blk 9pnet_virtio 9p overlay crc32c_generic ext4 loop fuse nfsd nfsv4)

here=$(dirname "$(realpath "$0")")
mkdir -p "$1"
out=$(realpath "$1")
work=$(mktemp -d "$out/image.XXXXXX")
trap 'rm -rf "$work"' EXIT
cd "$work"

# Lists of its own, since the host's may name a kernel that the archive has dropped.
mkdir -p lists/partial cache
apt=(-qq -o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work/cache" -o "APT::Sandbox::User=$(id -un)")
echo "Fetching Debian's kernel and NFS server"
apt-get "${apt[@]}" update
kernel=$(apt-cache "${apt[@]}" depends linux-image-amd64 | sed -n 's/^ *Depends: linux-image-//p')
apt-get "${apt[@]}" download "linux-image-${kernel:?apt knows no linux-image-amd64}" "${PACKAGES[@]}"
for package in *.deb; do
    dpkg-deb --extract "$package" unpacked
done

# init copies `extra` over its view of the host's /usr.
mkdir -p root/{bin,modules,extra/sbin,extra/lib}
cp unpacked/bin/busybox root/bin/
cp "$here/init.sh" root/init
cp unpacked/usr/sbin/{exportfs,rpc.mountd,rpc.nfsd} root/extra/sbin/
find unpacked -name 'lib*.so.*' -exec cp -P -t root/extra/lib {} +

depmod --basedir unpacked "$kernel"
modprobe --dirname unpacked --set-version "$kernel" --config /dev/null --show-depends --all "${MODULES[@]}" |
    sed -n 's/^insmod \(.*\.ko\) *$/\1/p' | awk '!seen[$0]++' | while read -r module; do
    cp "$module" root/modules/
    basename "$module" >>root/modules/order
done

(cd root && find . | cpio --quiet --create --format=newc --owner=0:0) >initramfs
mv "unpacked/boot/vmlinuz-$kernel" "$out/vmlinuz"
mv initramfs "$out/initramfs"
