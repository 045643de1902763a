#!/bin/bash
# Builds and installs as the README says, and removes the sources.
# shellcheck source=test/install/steps.sh
. ./steps.sh

quietly apt-get update
apt_install make
quietly make -C atlasfs deps
quietly make -C atlasfs -j"$(nproc)"
quietly make -C atlasfs install
rm -r atlasfs
confirm "the programs are installed" prints '^atlasfs ' atlasctl --version
