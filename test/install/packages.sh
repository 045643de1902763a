#!/bin/bash
# Installs the packages one role at a time.
# shellcheck source=test/install/steps.sh
. ./steps.sh

lacks_gdal() {
    fails prints '^(libgdal|libnetcdf|libhdf5)' dpkg-query --show
}

quietly apt-get update
apt_install ./atlasfs-common_*.deb ./atlasfs-client_*.deb
confirm "the client's programs run" prints '^atlasfs ' sh -c 'atlasfs --version >/dev/null && atlasctl --version'
confirm "the client brings no GDAL" lacks_gdal
confirm "the client brings no daemon" fails compgen -G '/usr/bin/atlas-*'
apt_install ./atlasfs-manager_*.deb ./atlasfs-gateway_*.deb
confirm "nor do the manager and the gateway bring GDAL" lacks_gdal
apt_install ./atlasfs-site_*.deb ./atlasfs_*.deb
confirm "the site does" fails lacks_gdal
apt_install plocate
confirm "updatedb leaves mounts out" prints FUSE.ATLASFS sh -c 'updatedb --debug-pruning -U /etc -o /tmp/located 2>&1'
