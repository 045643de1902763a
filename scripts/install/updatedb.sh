#!/bin/sh
# atlasfs-client puts this in the place of updatedb.plocate and updatedb.findutils, which it diverts, so that
# they leave atlasfs mounts out. Their settings are other packages' conffiles, which no package may edit.
real=$(readlink -f "$0").distrib

# A package that is removed and not purged leaves a cron job, which takes this file for its program.
[ -x "$real" ] || exit 0

case $real in
*.plocate.distrib) exec "$real" --add-prunefs fuse.atlasfs "$@" ;;
*)
    # Setting it would replace the program's own list. The daily job always sets it.
    [ -z "${PRUNEFS+set}" ] || export PRUNEFS="$PRUNEFS fuse.atlasfs"
    exec "$real" "$@"
    ;;
esac
