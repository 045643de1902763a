#!/bin/bash
# Makes the system one that can boot, and that then runs services.sh.
# shellcheck source=test/install/steps.sh
. ./steps.sh

mkdir -p /etc/initramfs-tools/conf.d
echo MODULES=list >/etc/initramfs-tools/conf.d/small
printf '%s\n' virtio_pci virtio_blk ext4 >/etc/initramfs-tools/modules
apt_install -o Dpkg::Options::=--force-confold linux-image-cloud-amd64 systemd-sysv dbus udev autofs man-db curl
rm /usr/sbin/policy-rc.d
: >/etc/fstab

cat >/etc/systemd/system/check.service <<UNIT
[Unit]
After=multi-user.target
FailureAction=poweroff-force

[Service]
WorkingDirectory=/check
Environment=DEBIAN_FRONTEND=noninteractive
ExecStart=bash services.sh
StandardOutput=tty
TTYPath=/dev/ttyS0

[Install]
WantedBy=multi-user.target
UNIT
quietly systemctl enable check.service
quietly systemctl mask serial-getty@ttyS0.service getty.target
confirm "systemd has nothing to say of the units" fails prints . \
    sh -c 'systemd-analyze verify atlas-mdm.service atlas-site@a.service atlas-gateway.service 2>&1 || echo failed'
