#!/bin/bash
# Runs in the guest: serves NFSv4 on loopback, then runs pytest with the given arguments.
set -euo pipefail
[[ -d /guest/job ]] || { echo "$0 is for the guest of \`make test-nfs\`" >&2; exit 2; }

export PATH=/usr/sbin:/usr/bin:/sbin:/bin LANG=C.UTF-8 HOME=/root COLUMNS=110
export TMPDIR=/guest/tmp ATLAS_NFS_EXPORTS=/guest/exports

mkdir -m 1777 "$TMPDIR"
mkdir -p "$ATLAS_NFS_EXPORTS" /var/lib/nfs /etc/exports.d
mount -t tmpfs state /var/lib/nfs
# Here the server remembers its clients, which lets them reclaim their open files after a restart.
mkdir /var/lib/nfs/v4recovery
touch /var/lib/nfs/{etab,rmtab}
mount -t nfsd nfsd /proc/fs/nfsd

rm -rf /etc/nfs.conf.d
cat >/etc/nfs.conf <<END
[nfsd]
host=127.0.0.1
vers3=n
grace-time=10
lease-time=30
END

exportfs -i -o rw,fsid=0,no_root_squash,no_subtree_check "127.0.0.1:$ATLAS_NFS_EXPORTS"
rpc.mountd --no-udp --no-tcp
rpc.nfsd
echo Y >/proc/fs/nfsd/v4_end_grace

echo "Linux $(uname -r), NFS versions $(cat /proc/fs/nfsd/versions)"
tests='test/test_posix_*.py test/test_placement.py test/test_migration.py test/test_nfs.py'
exec "$PYTHON" -m pytest -p no:cacheprovider -p no:xdist --color=no -o "testpaths=$tests" "$@"
